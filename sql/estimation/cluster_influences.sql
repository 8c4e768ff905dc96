-- As `unit_influences`, where only clusters are independent. A cluster's parts are the sums of its units', in each arm.
WITH clusters AS (
    SELECT subgroup
{% for arm in (0, 1) %}
    {% for at in used[arm] %}
         , sum(CASE WHEN arm = {{ arm }} THEN {{ parts[at].role }} * {{ cells.mean_of(parts[at].value) }} ELSE 0 END) AS part{{ at }}_{{ arm }}
    {% endfor %}
    {% for estimand, weight in weights.items() %}
         , sum(CASE WHEN arm = {{ arm }} THEN {{ weight }} ELSE 0 END) AS {{ estimand }}_{{ arm }}
    {% endfor %}
{% endfor %}
    FROM {{ cells.table }} AS cells
    GROUP BY subgroup, cluster_key
)
SELECT subgroup
{% for arm in (0, 1) %}
    {% for at in used[arm] %}
     , sum(part{{ at }}_{{ arm }}) AS part{{ at }}_{{ arm }}
        {% for other in used[arm] if other >= at %}
     , sum(part{{ at }}_{{ arm }} * part{{ other }}_{{ arm }}) AS product{{ at }}_{{ other }}_{{ arm }}
        {% endfor %}
    {% endfor %}
    {% for estimand in weights %}
        {% set weight = '%s_%d' % (estimand, arm) %}
     , count(CASE WHEN {{ weight }} > 0 THEN 1 END) AS independent_{{ weight }}
     , sum({{ weight }} * {{ weight }}) AS squares_{{ weight }}
     , sum(({{ weight }} * {{ weight }}) * ({{ weight }} * {{ weight }})) AS fourths_{{ weight }}
    {% endfor %}
{% endfor %}
     -- A cluster may have units of both arms.
{% for at in used[0] %}
    {% for other in used[1] %}
     , sum(part{{ at }}_0 * part{{ other }}_1) AS across{{ at }}_{{ other }}
    {% endfor %}
{% endfor %}
{% for estimand in weights %}
     , sum(({{ estimand }}_0 * {{ estimand }}_0) * ({{ estimand }}_1 * {{ estimand }}_1)) AS across_{{ estimand }}
{% endfor %}
FROM clusters
GROUP BY subgroup
