-- The same rows, with new values in some columns.
SELECT {% for column, value in values.items() %}{{ ', ' if not loop.first }}{{ value }} AS {{ column }}{% endfor +%}
FROM {{ rows }} AS source
