{# The squares within the places, and those between them. #}
{% macro variance(column) %}
(sum(size * variance_{{ column }}) + greatest(sum(total_{{ column }} * total_{{ column }} / size)
                                            - sum(total_{{ column }}) * sum(total_{{ column }}) / CAST(sum(size) AS BIGINT), 0))
           / NULLIF(CAST(sum(size) AS BIGINT) - 1, 0)
{%- endmacro %}
{% macro of_main(column) %}sum(CASE WHEN is_main THEN {{ column }} ELSE 0 END){% endmacro %}
-- As `weighted_arm_sums`, from the sums of the places that make up each group.
SELECT grp, arm, min(first_unit) AS first_unit,
       CAST(sum(size) AS BIGINT) AS size, CAST({{ of_main('size') }} AS BIGINT) AS main_size,
       sum(weight) AS weight, sum(squared_weight) AS squared_weight,
       {{ of_main('weight') }} AS main_total, {{ of_main('squared_weight') }} AS main_squared_weight,
       sum(weighted_outcome) / sum(weight) AS mean, {{ variance('outcome') }} AS variance,
       sum(weighted_residual) / sum(weight) AS mean_residual, {{ variance('residual') }} AS residual_variance,
       {{ of_main('total_modelled') }} AS total_modelled, {{ of_main('total_predicted') }} AS total_predicted
FROM {{ members }} AS members
JOIN {{ places }} AS places USING (place)
GROUP BY grp, arm
