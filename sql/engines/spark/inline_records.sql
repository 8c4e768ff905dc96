{# A few records, written into the statement so that reading them needs no job. #}
SELECT {% for name, type in types.items() %}CAST({{ name }} AS {{ type }}) AS {{ name }}{{ ', ' if not loop.last }}{% endfor +%}
FROM VALUES {% for row in rows or [{}] %}({% for name in types %}{{ d.literal(row.get(name)) }}{{ ', ' if not loop.last }}{% endfor %}){{ ', ' if not loop.last }}{% endfor +%}
    AS records ({{ types | join(', ') }})
LIMIT {{ rows | length }}
