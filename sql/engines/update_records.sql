UPDATE {{ table }}
SET {% for column, value in values.items() %}{{ column }} = {{ value }}{{ ', ' if not loop.last }}{% endfor +%}
WHERE {{ where }}
