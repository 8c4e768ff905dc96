{# A run with no outcome has no such figure. #}
{% macro of_outcome(column) %}{{ column if layout.outcome else 'CAST(NULL AS %s)' % d.double }}{% endmacro %}
{# How many covariates the groups of a row's round agree on. #}
{% macro agrees_on() %}CAST({{ d.lookup(manifest.agrees_on, 'round') }} AS INTEGER){% endmacro %}
