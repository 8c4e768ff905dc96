-- For each day: its rows, and its events, which are those with an id. Of the events: how many have each measured value,
-- one other than 0 and a huge one, and how many meet each condition. Rows with no time have no day.
SELECT flame_day, count(*), count(CASE WHEN {{ has_id }} THEN 1 END)
{% for slot, is_number in measured %}
     , count(CASE WHEN {{ has_id }} THEN {{ slot.value(d) }} END)
{% if is_number %}
     , count(CASE WHEN {{ has_id }} AND {{ slot.number(d) }} <> 0 THEN 1 END)
     , count(CASE WHEN {{ has_id }} AND abs({{ slot.number(d) }}) > {{ d.literal(largest) }} THEN 1 END)
{% endif %}
{% endfor %}
{% for _ in conditions %}
     , count(CASE WHEN {{ has_id }} AND flame_meets{{ loop.index0 }} THEN 1 END)
{% endfor %}
FROM {{ events }} AS events
GROUP BY flame_day
LIMIT {{ most }}
