-- A stored table, with the columns that its manifest supplies.
SELECT stored.*{% for name, value in columns.items() %}, {{ value }} AS {{ name }}{% endfor +%}
FROM {{ rows }} AS stored
