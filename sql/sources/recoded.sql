-- The copy without its codes for missing, and with its values' labels.
SELECT unit{% for column, value in values.items() %}, {{ value }} AS {{ column }}{% endfor +%}
FROM {{ rows }} AS source
