-- Each event with its unit, and its days `since` that unit's index date. One that is earlier on that very date counts as
-- the day before's. Stray rows beyond the ends of the data do not count, and nor do those where a unit cannot be seen.
WITH dates AS (
    SELECT unit, CAST({{ dated.index_day }} AS BIGINT) AS index_day{% for ours, _ in keys %}, {{ ours }} AS id{{ loop.index }}{% endfor +%}
{% for name, value in (('index_time', time_of_day), ('first_seen', dated.first_seen), ('last_seen', dated.last_seen)) if value %}
         , {{ value }} AS {{ name }}
{% endfor %}
    FROM {{ dated.rows }} AS units
    WHERE {{ dated.where }}
)
SELECT dates.unit AS flame_unit, events.*,
       flame_day - index_day{{ ' - CASE WHEN flame_day = index_day AND flame_time_of_day <= index_time THEN 1 ELSE 0 END' if time_of_day }} AS since
FROM {{ events }} AS events
JOIN dates ON {% for _, theirs in keys %}{{ theirs }} = dates.id{{ loop.index }}{{ ' AND ' if not loop.last }}{% endfor +%}
WHERE {{ 'flame_day BETWEEN %s AND %s' % (d.literal(ends[0]), d.literal(ends[1])) if ends else 'TRUE' }}
{% if dated.first_seen %}
  AND coalesce(flame_day >= first_seen, TRUE)
{% endif %}
{% if dated.last_seen %}
  AND coalesce(flame_day <= last_seen, TRUE)
{% endif %}
