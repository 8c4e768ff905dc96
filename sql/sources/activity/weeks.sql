-- For each of some units and each week from its index date: one measure, and its events on a few single days.
SELECT flame_unit AS unit, CAST(floor(since / {{ d.literal(week * 1.0) }}) AS BIGINT) AS week, CAST({{ amount }} AS {{ d.double }}) AS amount
{% for day in days %}
     , count(CASE WHEN since = {{ day }} THEN 1 END) AS on_day{{ loop.index0 }}
{% endfor %}
FROM {{ placed }} AS placed
WHERE since BETWEEN {{ d.literal(first) }} AND {{ d.literal(last) }}
GROUP BY 1, 2
