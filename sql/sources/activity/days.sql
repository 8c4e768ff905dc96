-- For each day: its events, and how many of them have each measured value, and a huge one. Those with no id or time have no day.
SELECT flame_day, count(*)
{% for slot in measured %}
     , count({{ slot.value(d) }}), count(CASE WHEN abs({{ slot.number(d) }}) > {{ d.literal(largest) }} THEN 1 END)
{% endfor %}
FROM (SELECT *, CASE WHEN {{ is_placed }} THEN {{ day }} END AS flame_day FROM {{ rows }} AS events) AS dated
GROUP BY flame_day
LIMIT {{ most }}
