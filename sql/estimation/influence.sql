-- Each unit's, or cluster's, influence on each estimand's mean outcome without (0) and with (1)
-- treatment, and its squared share of each arm's weight.
{% set total = 'sum' if cluster else '' %}
SELECT subgroup, {{ 'min(anchors.anchor)' if cluster else 'CASE WHEN %s THEN unit END' % sampled }} AS anchor
{% for name in estimands %}
    {% set known = constants[loop.index0] %}
    {% set target = {'att': 'arm * att', 'atc': '(1 - arm) * atc', 'ate': '(arm * att + (1 - arm) * atc)'}[name] %}
    {% for arm in (0, 1) %}
        {% set share %}(CASE WHEN arm = {{ arm }} THEN {{ name }} * {{ d.lookup(known[1 + arm], 'subgroup') }} ELSE 0 END){% endset %}
    , {{ total }}({{ target }} * {{ d.lookup(known[0], 'subgroup') }} * (mu{{ arm }} - {{ d.lookup(known[3 + arm], 'subgroup') }})
        + {{ share }} * (e - {{ d.lookup(known[5 + arm], 'subgroup') }})) AS {{ name }}{{ arm }}
    , power({{ total }}{{ share }}, 2) AS {{ name }}_share{{ arm }}
    {% endfor %}
{% endfor %}
FROM {{ rows }} AS units
{% if cluster %}
LEFT JOIN (
    SELECT {{ cluster.sql }} AS cluster_key, min(unit) AS anchor FROM {{ rows }} AS units WHERE {{ sampled }} GROUP BY 1
) AS anchors ON anchors.cluster_key = units.{{ cluster.sql }}
{% endif %}
WHERE ate > 0
{% if cluster %}
GROUP BY subgroup, {{ cluster.sql }}
{% endif %}
