-- Some columns of the first few rows of each arm, in whatever order the engine keeps them.
{% for which in (0, 1) %}
SELECT * FROM (
    SELECT {{ which }} AS arm{% for value in values %}, {{ value }} AS value{{ loop.index0 }}{% endfor +%}
    FROM {{ rows }} AS source
    WHERE {{ arm }} = {{ which }}
    LIMIT {{ most }}
) AS first_rows
{{ 'UNION ALL' if not loop.last }}
{% endfor %}
