-- One row for each distinct key and pair of score bins among the units with overlap, and whether it has a group yet.
WITH cells AS (
    SELECT {{ words | join(', ') }}, score_key, sum(arm) AS treated, sum(1 - arm) AS controls
    FROM {{ units }}
    WHERE score_key >= 0
    GROUP BY {{ words | join(', ') }}, score_key
), matched AS (
    SELECT {{ words | join(', ') }}, is_main FROM {{ members }} WHERE is_main
)
SELECT {{ words | join(', ') }}, score_key, treated, controls, is_main IS NULL AS is_unmatched
FROM cells
LEFT JOIN matched USING ({{ words | join(', ') }})
