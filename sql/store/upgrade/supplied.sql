-- A table of an earlier format, with the columns that it lacks.
SELECT stored.*{% for name, value in columns.items() %}, {{ value }} AS {{ name }}{% endfor +%}
FROM stored_{{ part }} AS stored
