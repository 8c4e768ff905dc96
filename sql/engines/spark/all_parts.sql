-- A whole run. Spark reads a view's definition once for a query, so the query sees one run throughout.
{# `struct` is quoted, since after the bare word Spark reads >> as the end of a type. #}
SELECT 'run' AS part, {{ d.literal(run) }} AS run{% for part in parts %}, NULL AS {{ part }}_row{% endfor +%}
{% for part, select in parts.items() %}
UNION ALL
SELECT '{{ part }}', NULL{% for other in parts %}, {{ '`struct`(*)' if other == part else 'NULL' }}{% endfor %} FROM {{ select }} AS part
{% endfor %}
