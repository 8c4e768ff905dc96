-- The events without their codes for missing.
SELECT {% for column, value in values.items() %}{{ value }} AS {{ column }}{{ ', ' if not loop.last }}{% endfor +%}
FROM {{ rows }} AS events
