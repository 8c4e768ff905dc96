-- For each unit whose treatment turns off again, the first period in which it is off.
SELECT {% for id in ids %}dated.{{ id }} AS off_{{ id }}, {% endfor %}min(period) AS first_off
FROM {{ dated }} AS dated
JOIN {{ people }} AS people ON {% for id in ids %}people.{{ id }} = dated.{{ id }}{{ ' AND ' if not loop.last }}{% endfor +%}
WHERE is_on = 0 AND period > people.start_period
GROUP BY {% for id in ids %}dated.{{ id }}{{ ', ' if not loop.last }}{% endfor +%}
