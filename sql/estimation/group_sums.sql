-- For each group: the sums of its treated and of its controls, and of those whose main group it is.
WITH memberships AS (
    SELECT grp, is_main, unit, arm, outcome, residual, sampling_weight, modelled_effect,
           treated_prediction - control_prediction AS predicted_difference,
           CASE WHEN is_main THEN sampling_weight ELSE 0 END AS main_weight
    FROM {{ scored }} AS units
    JOIN {{ matches.members }} AS members USING ({{ matches.on | join(', ') }})
    WHERE arm IS NOT NULL AND NOT held_out
), by_arm AS (
    SELECT grp, arm, min(unit) AS first_unit,
           count(*) AS size, count(CASE WHEN is_main THEN 1 END) AS main_size,
           sum(sampling_weight) AS weight, sum(sampling_weight * sampling_weight) AS squared_weight,
           sum(main_weight) AS main_total, sum(main_weight * main_weight) AS main_squared_weight,
           sum(sampling_weight * outcome) / sum(sampling_weight) AS mean, var_samp(outcome) AS variance,
           sum(sampling_weight * residual) / sum(sampling_weight) AS mean_residual, var_samp(residual) AS residual_variance,
           sum(main_weight * modelled_effect) AS total_modelled, sum(main_weight * predicted_difference) AS total_predicted
    FROM memberships
    GROUP BY grp, arm
)
SELECT grp, min(round) AS round, min(first_unit) AS first_unit,
       sum(total_modelled) / NULLIF(sum(main_total), 0) AS group_modelled_effect,
       sum(total_predicted) / NULLIF(sum(main_total), 0) AS group_predicted_difference
{% for arm, name in ((1, 'treated'), (0, 'control')) %}
    {% for count in ('size', 'main_size') %}
     , max(CASE WHEN arm = {{ arm }} THEN {{ count }} ELSE 0 END) AS {{ name }}_{{ count }}
    {% endfor %}
    {% for column in ('weight', 'squared_weight', 'main_total', 'main_squared_weight', 'mean', 'variance', 'mean_residual', 'residual_variance') %}
     , max(CASE WHEN arm = {{ arm }} THEN {{ column }} END) AS {{ name }}_{{ column }}
    {% endfor %}
{% endfor %}
{% for column in given %}
     , min(found.{{ column }}) AS {{ column }}
{% endfor %}
FROM by_arm
JOIN {{ matches.groups }} AS found USING (grp)
GROUP BY grp
