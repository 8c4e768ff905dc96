{% macro as_double(column) %}CAST({{ column }} AS {{ d.double }}){% endmacro %}
{% macro weighted(share) %}
{% if layout.weight %}CASE WHEN status = 'matched' THEN {{ share }} * {{ layout.weight_sql(d) }} ELSE 0 END{% else %}{{ share }}{% endif %}
{% endmacro %}
{% macro as_comparison(arm, step) %}
comparison_weight{{ ' * ' ~ layout.weight_sql(d) if layout.weight }} * greatest({{ d.literal(0.0) }}, {{ d.literal(step.level) }} + {{ d.literal(step.slope) }} * (mu{{ arm }} - {{ d.literal(step.centre) }}))
{%- endmacro %}
-- The units of a run from before format 0003, with their balanced weights.
SELECT *
{% if last_steps %}
     -- A last, slight factor on the stored weights balances the predicted outcome exactly.
     , CASE WHEN arm = 0 THEN {{ as_comparison(0, last_steps[0]) }} ELSE att END AS balanced_att
     , CASE WHEN arm = 1 THEN {{ as_comparison(1, last_steps[1]) }} ELSE atc END AS balanced_atc
{% elif not is_balanced %}
     , att AS balanced_att, atc AS balanced_atc
{% endif %}
{% if not by_place %}
FROM stored_units
{% else %}
FROM (
    -- Each row has only its place, and a table of places has the status, group and weights of each.
    SELECT {{ layout.unit_columns | join(', ') }}, status, round, grp, {{ as_double('mu0') }} AS mu0, {{ as_double('mu1') }} AS mu1,
    {% for column in further %}
           {{ as_double(column) if column == 'log_odds' else column }} AS {{ column }},
    {% endfor %}
    {% if 'log_odds' in further and 'prognosis' not in further %}
           {{ as_double('mu0') }} AS prognosis,
    {% endif %}
    {% if last_steps %}
           {{ as_double('comparison_weight') }} AS comparison_weight,
    {% endif %}
    {% if layout.outcome %}
           cate, {{ 'boosted_effect' if 'boosted_effect' in further else as_double('mu1') ~ ' - ' ~ as_double('mu0') }} + shrunk_departure AS cate_smooth,
    {% endif %}
           {{ weighted('att') }} AS att, {{ weighted('atc') }} AS atc
    FROM stored_units
    JOIN stored_places USING (place)
) AS placed
{% endif %}
