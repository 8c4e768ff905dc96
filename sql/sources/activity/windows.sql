-- Each unit's measures. An event meets only its own unit's rows, and counts by its days from their index dates.
-- Stray rows beyond the ends of the data do not count.
WITH dates AS (
    SELECT unit, CAST({{ index_day }} AS BIGINT) AS index_day{% for ours, _ in keys %}, {{ ours }} AS id{{ loop.index }}{% endfor +%}
    FROM {{ units }} AS units
    WHERE {{ where }}
), placed AS (
    SELECT dates.unit AS flame_unit, flame_day - index_day AS since, events.*
    FROM {{ events }} AS events
    JOIN dates ON {% for _, theirs in keys %}{{ theirs }} = dates.id{{ loop.index }}{{ ' AND ' if not loop.last }}{% endfor +%}
)
SELECT flame_unit AS unit, count(*) AS flame_events
{% for column, value in measures.items() %}
     , {{ value }} AS {{ column }}
{% endfor %}
FROM placed
WHERE since BETWEEN {{ d.literal(first) }} AND {{ d.literal(last) }}
{% if ends %}
  AND flame_day BETWEEN {{ d.literal(ends[0]) }} AND {{ d.literal(ends[1]) }}
{% endif %}
GROUP BY flame_unit
