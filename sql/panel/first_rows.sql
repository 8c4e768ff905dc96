-- Each unit's first row, and whether the unit starts early.
SELECT person AS unit, CASE WHEN people.start_period <= {{ early }} THEN 1 ELSE 0 END AS arm{% for slot in slots %}, dated.{{ slot.sql }}{% endfor +%}
FROM {{ dated }} AS dated
JOIN {{ people }} AS people ON {% for id in ids %}people.{{ id }} = dated.{{ id }} AND {% endfor %}period = first_row
