{# A run with no outcome has no such figure. #}
{% macro of_outcome(column) %}{{ column if layout.outcome else 'CAST(NULL AS %s)' % d.double }}{% endmacro %}
