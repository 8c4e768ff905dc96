-- The sums behind each group's corrected effects. A unit's tilt is its balanced weight over its group weight.
{% set keys = (matches.on + ['arm']) | unique | list %}
WITH tilted AS (
    SELECT {{ keys | join(', ') }}, {{ cluster }} AS cluster_key, sampling_weight, residual,
           outcome - CASE WHEN arm = 1 THEN control_prediction ELSE treated_prediction END AS beyond_other_arm,
           sampling_weight * coalesce(CASE WHEN arm = 1 THEN {{ kind }}atc / NULLIF(atc, 0)
                                           ELSE {{ kind }}att / NULLIF(att, 0) END, 1) AS tilted_weight
    FROM {{ rows }} AS units
    WHERE status = 'matched'
), by_key AS (
    SELECT {{ keys | join(', ') }}, cluster_key, sum(sampling_weight) AS weight,
           sum(sampling_weight * beyond_other_arm) AS beyond_other_arm,
           sum(tilted_weight * residual) AS tilted_residual, sum(tilted_weight * tilted_weight) AS squared_tilt
    FROM tilted
    GROUP BY {{ keys | join(', ') }}, cluster_key
), by_cluster AS (
    SELECT grp, arm, cluster_key, sum(weight) AS weight, sum(CASE WHEN is_main THEN weight ELSE 0 END) AS main_weight,
           sum(CASE WHEN is_main THEN beyond_other_arm END) AS beyond_other_arm,
           sum(tilted_residual) AS tilted_residual, sum(squared_tilt) AS squared_tilt
    FROM by_key
    JOIN {{ matches.members }} AS members USING ({{ matches.on | join(', ') }})
    GROUP BY grp, arm, cluster_key
)
SELECT grp
{% for arm, name in ((1, 'treated'), (0, 'control')) %}
    {% for column in ('beyond_other_arm', 'tilted_residual', 'squared_tilt') %}
     , sum(CASE WHEN arm = {{ arm }} THEN {{ column }} END) AS {{ name }}_{{ column }}
    {% endfor %}
     , sum(CASE WHEN arm = {{ arm }} THEN weight * weight END) AS {{ name }}_squared_clusters
     , sum(CASE WHEN arm = {{ arm }} THEN main_weight * main_weight END) AS {{ name }}_squared_main_clusters
{% endfor %}
FROM by_cluster
GROUP BY grp
