-- How many units of each arm lie in each step of the log odds of treatment. Outliers share the outermost steps.
WITH stepped AS (
    SELECT arm, status = 'matched' AS is_matched, (log_odds - {{ d.literal(low) }}) / {{ d.literal(width) }} AS steps_up
    FROM {{ table }} AS units
    WHERE status IN ('matched', 'unmatched')
)
SELECT arm, is_matched, CAST(floor(greatest(0, least({{ steps - 1 }}, steps_up))) AS INTEGER) AS step, count(*) AS units
FROM stepped
GROUP BY 1, 2, 3
ORDER BY 1, 2, 3
