{# A copy of the records with some more, in one file. #}
SELECT /*+ COALESCE(1) */ * FROM (
    SELECT * FROM {{ table }}
{% for row in rows %}
    UNION ALL
    SELECT {% for column in columns %}CAST({{ row.get(column.name, 'NULL') }} AS {{ column.type_name }}){{ ', ' if not loop.last }}{% endfor +%}
{% endfor %}
) AS records
