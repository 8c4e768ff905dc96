-- For each day: its rows, those with an id, and whether their times of day differ; how many have each measured value,
-- one other than 0 and a huge one; and how many meet each condition. Rows with no id or no time have no day.
SELECT flame_placed, count(*), count(CASE WHEN {{ has_id }} THEN 1 END)
     , {{ 'CASE WHEN min(flame_time_of_day) < max(flame_time_of_day) THEN 1 ELSE 0 END' if may_have_times else 0 }}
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
