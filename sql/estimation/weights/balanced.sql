{% macro last_step(arm) %}{{ d.literal(steps[arm].level) }} + {{ d.literal(steps[arm].slope) }} * (mu{{ arm }} - {{ d.literal(steps[arm].centre) }}){% endmacro %}
-- The units with their balanced weights. A last, slight tilt balances the predicted outcome exactly.
WITH finished AS (
    SELECT *, lent{{ ' * ' ~ layout.weight_sql(d) if layout.weight }} * greatest(0, CASE WHEN arm = 1 THEN {{ last_step(1) }} ELSE {{ last_step(0) }} END) AS borrowed
    FROM {{ rows }} AS units
)
SELECT *,
       CASE WHEN arm = 1 THEN att WHEN att > 0 THEN borrowed ELSE 0 END AS balanced_att,
       CASE WHEN arm = 0 THEN atc WHEN atc > 0 THEN borrowed ELSE 0 END AS balanced_atc
FROM finished
