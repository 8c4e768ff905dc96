-- For those who are ever treated, and those who never are: how many there are, how many have an event in some window,
-- how many have only one, and how many have an id beyond all those with an event.
WITH people AS (
    SELECT {{ ids[0].value(d) }} AS id, max(units.flame_is_treated) AS is_treated, max(measured.flame_events) AS events
         , max(units.flame_is_measured) AS is_measured
    FROM (
        SELECT unit{% for id in ids %}, {{ id.sql }}{% endfor %}, {{ is_treated }} AS flame_is_treated
             , CASE WHEN {{ where }} THEN 1 ELSE 0 END AS flame_is_measured
        FROM {{ units }} AS units
    ) AS units
    LEFT JOIN {{ measured }} AS measured ON measured.unit = units.unit
    GROUP BY {% for id in ids %}{{ id.sql }}{{ ', ' if not loop.last }}{% endfor +%}
), active AS (
    SELECT min(id) AS first_id, max(id) AS last_id FROM people WHERE events > 0
)
SELECT is_treated, count(*), count(events), count(CASE WHEN events = 1 THEN 1 END)
     , count(CASE WHEN id < first_id OR id > last_id THEN 1 END)
FROM people CROSS JOIN active
WHERE is_measured = 1 AND is_treated IS NOT NULL
GROUP BY is_treated
