-- For each day: its rows, and those with an id; how many have each measured value, one other than 0 and a huge one;
-- and how many meet each condition. Rows with no id or no time have no day.
SELECT flame_placed, count(*), count(CASE WHEN {{ has_id }} THEN 1 END)
{% for slot, is_number in measured %}
     , count({{ slot.value(d) }})
{% if is_number %}
     , count(CASE WHEN {{ slot.number(d) }} <> 0 THEN 1 END)
     , count(CASE WHEN abs({{ slot.number(d) }}) > {{ d.literal(largest) }} THEN 1 END)
{% endif %}
{% endfor %}
{% for _ in conditions %}
     , count(CASE WHEN flame_meets{{ loop.index0 }} THEN 1 END)
{% endfor %}
FROM (SELECT *, CASE WHEN {{ has_id }} THEN flame_day END AS flame_placed FROM {{ events }} AS events) AS dated
GROUP BY flame_placed
LIMIT {{ most }}
