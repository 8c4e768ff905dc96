{% macro widened(column) %}CAST({{ column }} AS {{ d.double }}){% endmacro %}
{% macro weighted(share, times=1) %}
{% if layout.weight %}CASE WHEN status = 'matched' THEN {{ share }}{{ (' * ' ~ layout.weight_sql(d)) * times }} ELSE 0 END{% else %}{{ share }}{% endif %}
{% endmacro %}
-- The unit table: each stored row, with the status, group and weights of its place.
SELECT {{ layout.unit_columns | join(', ') }}, place, status, round, grp,
       {{ widened('mu0') }} AS mu0, {{ widened('mu1') }} AS mu1,
{% for column in further %}
       {{ widened(column) if column == 'log_odds' else column }} AS {{ column }},
{% endfor %}
{% if 'log_odds' in further and 'prognosis' not in further %}
       {{ widened('mu0') }} AS prognosis,
{% endif %}
{% if is_tilted %}
       {{ widened('lent') }} AS lent,
{% endif %}
{% if layout.outcome %}
       cate, {{ 'boosted_effect' if 'boosted_effect' in further else widened('mu1') ~ ' - ' ~ widened('mu0') }} + shrunk_departure AS cate_smooth,
       {{ weighted('reuse', 2) }} AS reuse,
{% endif %}
       {{ weighted('att') }} AS att, {{ weighted('atc') }} AS atc
FROM {{ rows }} AS stored_rows
JOIN {{ places }} AS places USING (place)
