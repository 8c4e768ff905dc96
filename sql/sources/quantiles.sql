-- A column's values if they are few, and otherwise its cut points: the first value above each quantile.
-- Exact and in whole numbers, so that every engine cuts in the same places.
{% set by_value = 'PARTITION BY part ORDER BY value' if part else 'ORDER BY value' %}
WITH counted AS (
    SELECT {{ value }} AS value, count(*) AS n FROM {{ rows }} AS source WHERE {{ value }} IS NOT NULL GROUP BY 1
), totals AS (
    SELECT count(*) AS distinct_values, CAST(sum(n) AS BIGINT) AS total FROM counted
{% if part %}
), parted AS (
    -- Ranges of values are ranked apart, so that no one machine sorts them all.
    SELECT value, n, {{ part }} AS part FROM counted
), parts AS (
    SELECT part, sum(size) OVER (ORDER BY part) - size AS earlier, lag(last_n) OVER (ORDER BY part) AS earlier_n
    FROM (SELECT part, sum(n) AS size, max_by(n, value) AS last_n FROM parted GROUP BY part) AS sizes
{% endif %}
), ranked AS (
    SELECT value, n,
           CAST(sum(n) OVER ({{ by_value }} ROWS UNBOUNDED PRECEDING) - n{{ ' + earlier' if part }} AS BIGINT) * {{ bins }} AS below,
           coalesce(lag(n) OVER ({{ by_value }}), {{ 'earlier_n' if part else 'NULL' }}) * {{ bins }} AS previous
    FROM {{ 'parted JOIN parts USING (part)' if part else 'counted' }}
)
SELECT value, distinct_values
FROM ranked CROSS JOIN totals
WHERE distinct_values <= {{ most }}
   -- A multiple of the total lies between the previous value's rank and this one's.
   OR below % total < previous
   -- The greatest value holds a quantile, and has no value above it to cut at.
   OR (below + n * {{ bins }} = total * {{ bins }} AND below < total * {{ bins - 1 }})
