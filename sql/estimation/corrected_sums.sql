-- The sums behind each group's corrected effects. In a group, a unit counts by its balanced weight over its group weight.
{% set keys = (matches.on + ['arm']) | unique | list %}
{% set summed = ['beyond_other_arm', 'balanced_residual', 'squared_balanced_weight'] %}
WITH reweighted AS (
    SELECT {{ keys | join(', ') }}, {{ cluster or 0 }} AS cluster_key, sampling_weight, residual,
           outcome - CASE WHEN arm = 1 THEN control_prediction ELSE treated_prediction END AS beyond_other_arm,
{% if is_balanced %}
           CASE WHEN arm = 1 AND atc > 0 THEN balanced_atc / atc WHEN arm = 0 AND att > 0 THEN balanced_att / att ELSE 1 END *
{% endif %}
           sampling_weight AS balanced_weight
    FROM {{ rows }} AS units
    WHERE status = 'matched'
), by_key AS (
    SELECT {{ keys | join(', ') }}, cluster_key, sum(sampling_weight) AS weight,
           sum(sampling_weight * beyond_other_arm) AS beyond_other_arm,
           sum(balanced_weight * residual) AS balanced_residual, sum(balanced_weight * balanced_weight) AS squared_balanced_weight
    FROM reweighted
    GROUP BY {{ keys | join(', ') }}, cluster_key
), by_arm AS (
    SELECT grp, arm, sum(weight) AS weight, sum(CASE WHEN is_main THEN weight ELSE 0 END) AS main_weight,
           sum(CASE WHEN is_main THEN beyond_other_arm END) AS beyond_other_arm,
           sum(balanced_residual) AS balanced_residual, sum(squared_balanced_weight) AS squared_balanced_weight
    FROM by_key
    JOIN {{ matches.members }} AS members USING ({{ matches.on | join(', ') }})
    GROUP BY grp, arm, cluster_key
)
SELECT grp
{% for arm, name in ((1, 'treated'), (0, 'control')) %}
    {% for column in summed %}
     , sum(CASE WHEN arm = {{ arm }} THEN {{ column }} END) AS {{ name }}_{{ column }}
    {% endfor %}
    {% for column, weight in (('squared_clusters', 'weight'), ('squared_main_clusters', 'main_weight')) %}
     , {{ 'sum(CASE WHEN arm = %d THEN %s * %s END)' % (arm, weight, weight) if cluster else 0 }} AS {{ name }}_{{ column }}
    {% endfor %}
{% endfor %}
FROM by_arm
GROUP BY grp
