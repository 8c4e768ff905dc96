-- A column's values if they are few, and otherwise its cut points: the first value above each quantile.
-- Exact and in whole numbers, so that every engine cuts in the same places.
WITH counted AS (
    SELECT {{ value }} AS value, count(*) AS n FROM {{ rows }} AS source WHERE {{ value }} IS NOT NULL GROUP BY 1
), totals AS (
    SELECT count(*) AS distinct_values, CAST(sum(n) AS BIGINT) AS total FROM counted
), ranked AS (
    SELECT value, n,
           CAST(sum(n) OVER by_value - n AS BIGINT) * {{ bins }} AS below,
           lag(n) OVER by_value * {{ bins }} AS previous
    FROM counted
    WINDOW by_value AS (ORDER BY value ROWS UNBOUNDED PRECEDING)
)
SELECT value, distinct_values
FROM ranked CROSS JOIN totals
WHERE distinct_values <= {{ most }}
   -- A multiple of the total lies between the previous value's rank and this one's.
   OR below % total < previous
   -- The greatest value holds a quantile, and has no value above it to cut at.
   OR (below + n * {{ bins }} = total * {{ bins }} AND below < total * {{ bins - 1 }})
