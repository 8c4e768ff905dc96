{# Sets some values of the records that meet a condition. #}
UPDATE {{ table }}
SET {% for column, value in values.items() %}{{ column }} = {{ value }}{{ ', ' if not loop.last }}{% endfor +%}
WHERE {{ where }}
