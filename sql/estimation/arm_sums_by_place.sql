{% macro of_main(column) %}sum(CASE WHEN is_main THEN {{ column }} ELSE 0 END){% endmacro %}
-- As `weighted_arm_sums`, from the sums of the places that make up each group.
WITH sums AS (
    SELECT grp, arm, min(first_unit) AS first_unit,
           CAST(sum(size) AS BIGINT) AS size, CAST({{ of_main('size') }} AS BIGINT) AS main_size,
{% if layout.weight %}
           sum(weight) AS weight, sum(squared_weight) AS squared_weight,
           {{ of_main('weight') }} AS main_total, {{ of_main('squared_weight') }} AS main_squared_weight,
           sum(weighted_outcome) AS weighted_outcome, sum(weighted_residual) AS weighted_residual,
{% endif %}
{% for column in ('outcome', 'residual') %}
           sum(total_{{ column }}) AS total_{{ column }}, sum(squares_{{ column }}) AS within_places_{{ column }},
           sum(squares_of_mean_{{ column }}) AS of_place_means_{{ column }},
{% endfor %}
{% if has_own_effect %}
           {{ of_main('total_modelled') }} AS total_modelled,
{% endif %}
           {{ of_main('total_predicted') }} AS total_predicted
    FROM {{ members }} AS members
    JOIN {{ places }} AS places USING (place)
    GROUP BY grp, arm
)
SELECT *
{% if not layout.weight %}
     , CAST(size AS {{ d.double }}) AS weight, CAST(size AS {{ d.double }}) AS squared_weight
     , CAST(main_size AS {{ d.double }}) AS main_total, CAST(main_size AS {{ d.double }}) AS main_squared_weight
{% endif %}
{% if not has_own_effect %}
     , total_predicted AS total_modelled
{% endif %}
{% for column, mean, variance in (('outcome', 'mean', 'variance'), ('residual', 'mean_residual', 'residual_variance')) %}
     , {{ 'weighted_%s / weight' % column if layout.weight else 'total_%s / size' % column }} AS {{ mean }}
     , (within_places_{{ column }} + greatest(of_place_means_{{ column }} - total_{{ column }} * total_{{ column }} / size, 0)) / NULLIF(size - 1, 0) AS {{ variance }}
{% endfor %}
FROM sums
