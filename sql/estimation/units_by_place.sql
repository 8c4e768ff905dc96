{% macro as_double(column) %}CAST({{ column }} AS {{ d.double }}){% endmacro %}
{% macro weighted(share, times=1) %}
{% if layout.weight %}CASE WHEN status = 'matched' THEN {{ share }}{{ (' * ' ~ layout.weight_sql(d)) * times }} ELSE 0 END{% else %}{{ share }}{% endif %}
{% endmacro %}
-- The unit table: each stored row, with the status, group and weights of its place.
SELECT {{ layout.unit_columns | join(', ') }}, place, status, round, grp,
       {{ as_double('mu0') }} AS mu0, {{ as_double('mu1') }} AS mu1,
{% for column in further %}
       {{ as_double(column) if column == 'log_odds' else column }} AS {{ column }},
{% endfor %}
{% if 'log_odds' in further and 'prognosis' not in further %}
       {{ as_double('mu0') }} AS prognosis,
{% endif %}
{% if is_balanced %}
       {{ as_double('comparison_weight') }} AS comparison_weight,
{% endif %}
{% if layout.outcome %}
       cate, {{ 'boosted_effect' if 'boosted_effect' in further else as_double('mu1') ~ ' - ' ~ as_double('mu0') }} + shrunk_departure AS cate_smooth,
       {{ weighted('reuse', 2) }} AS reuse,
{% endif %}
       {{ weighted('att') }} AS att, {{ weighted('atc') }} AS atc
FROM {{ rows }} AS stored_rows
JOIN {{ places }} AS places USING (place)
