{% macro first_of(is_text, type) %}
coalesce({% for each in expressions %}{{ 'value%d, ' % loop.index0 if each.is_text == is_text }}{% endfor %}CAST(NULL AS {{ type }}))
{%- endmacro %}
-- The distinct values of several expressions, each with its number of rows.
WITH known AS (
    SELECT
{% for each in expressions %}
        {{ each.sql if each.is_text else 'CAST(%s AS %s)' % (each.sql, d.double) }} AS value{{ loop.index0 }}{{ ',' if not loop.last }}
{% endfor %}
    FROM {{ rows }} AS source
    {{ d.fence }}
), counted AS (
    SELECT CASE{% for each in expressions %} WHEN value{{ loop.index0 }} IS NOT NULL THEN {{ loop.index0 }}{% endfor %} END AS expression,
           {{ first_of(true, d.text) }} AS label, {{ first_of(false, d.double) }} AS number, count(*) AS copies
    FROM known
    GROUP BY GROUPING SETS ({% for each in expressions %}(value{{ loop.index0 }}){{ ', ' if not loop.last }}{% endfor %})
)
SELECT * FROM counted WHERE expression IS NOT NULL LIMIT {{ most }}
