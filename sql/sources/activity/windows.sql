-- Each unit's measures. An event meets only its own unit's rows, and counts by its days from their index dates.
SELECT flame_unit AS unit, count(*) AS flame_events
{% for column, value in measures.items() %}
     , {{ value }} AS {{ column }}
{% endfor %}
FROM {{ placed }} AS placed
WHERE since BETWEEN {{ d.literal(first) }} AND {{ d.literal(last) }}
GROUP BY flame_unit
