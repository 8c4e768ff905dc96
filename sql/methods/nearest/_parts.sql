{# Pieces that the statements of nearest matching share. `keys` are the columns of a block. #}
{% macro along(keys, order) %}(PARTITION BY {{ keys | join(', ') }} ORDER BY {{ order }} ROWS UNBOUNDED PRECEDING){% endmacro %}
{% macro same(keys, one, other) %}{% for key in keys %}{{ one }}.{{ key }} = {{ other }}.{{ key }}{{ ' AND ' if not loop.last }}{% endfor %}{% endmacro %}
{% macro distance(axes, d) %}0{% for axis in axes if axis.scale %} + power((seeker.{{ axis.column }} - other.{{ axis.column }}) / {{ axis.scale_sql(d, 'seeker.' ~ axis.column) }}, 2){% endfor %}{% endmacro %}
