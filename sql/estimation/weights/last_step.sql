{% set comparison %}
adjusted * greatest({{ d.literal(0.0) }}, CASE arm
{% for step in steps %}
           WHEN {{ loop.index0 }} THEN {{ d.literal(step.level) }} + {{ d.literal(step.slope) }} * (mu{{ loop.index0 }} - {{ d.literal(step.centre) }})
{% endfor %}
       END)
{%- endset %}
-- The cells with their balanced weights, as they are stored. A last, slight factor balances the predicted outcome exactly.
SELECT *, {{ 'CAST(CAST(%s AS %s) AS %s)' % (comparison, d.single, d.double) if in_single_precision else comparison }} AS comparison
FROM {{ cells }} AS cells
