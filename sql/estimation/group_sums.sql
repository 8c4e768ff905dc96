-- For each group: the sums of its treated and of its controls, and of those whose main group it is.
WITH sums AS (
    SELECT grp, min(first_unit) AS first_unit,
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
    FROM {{ by_arm }} AS by_arm
    GROUP BY grp
)
SELECT sums.*, round{% for column in given %}, found.{{ column }}{% endfor +%}
FROM sums
JOIN {{ matches.groups }} AS found ON found.grp = sums.grp
