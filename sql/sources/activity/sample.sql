-- Some units' events with their days, among which repeats are sought.
SELECT {{ day }} AS flame_day{% for slot in slots %}, {{ slot.sql }}{% endfor +%}
FROM {{ rows }} AS events
WHERE {{ where }}
