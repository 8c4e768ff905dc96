{% macro as_comparison(arm) %}
{% set step = steps[arm] %}
comparison_weight{{ ' * ' ~ layout.weight_sql(d) if layout.weight }} * greatest({{ d.literal(0.0) }}, {{ d.literal(step.level) }} + {{ d.literal(step.slope) }} * (mu{{ arm }} - {{ d.literal(step.centre) }}))
{%- endmacro %}
-- The units with their balanced weights. A last, slight factor balances the predicted outcome exactly.
SELECT *,
       CASE WHEN arm = 0 THEN {{ as_comparison(0) }} ELSE att END AS balanced_att,
       CASE WHEN arm = 1 THEN {{ as_comparison(1) }} ELSE atc END AS balanced_atc
FROM {{ rows }} AS units
