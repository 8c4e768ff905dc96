SELECT /*+ COALESCE(1) */ * FROM (
    SELECT * FROM {{ table }}
    UNION ALL
    SELECT {% for column in columns %}CAST({{ values.get(column.name, 'NULL') }} AS {{ column.type_name }}){{ ', ' if not loop.last }}{% endfor +%}
) AS records
