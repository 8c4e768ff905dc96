SELECT {% for column in columns %}{{ d.epoch(column) if column.endswith('_at') else column }}{{ ', ' if not loop.last }}{% endfor +%}
FROM {{ runs }}
