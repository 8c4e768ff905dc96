-- The range of each column among the units that are treated at some time, and among the others.
SELECT treated_from IS NULL{% for slot in slots %}, min({{ slot.value(d) }}), max({{ slot.value(d) }}){% endfor +%}
FROM {{ stack }}
GROUP BY treated_from IS NULL
