, parted AS (
    -- Ranges of values are ranked apart, so that no one machine sorts them all.
    SELECT value, copies, {{ part }} AS part FROM counted
), sizes AS (
    SELECT part, sum(copies) AS size, max_by(copies, value) AS last_copies FROM parted GROUP BY part
), parts AS (
    SELECT part, sum(size) OVER (ORDER BY part) - size AS earlier, lag(last_copies) OVER (ORDER BY part) AS earlier_copies
    FROM sizes
), ranked AS (
    SELECT value, copies,
           CAST(sum(copies) OVER (PARTITION BY part ORDER BY value ROWS UNBOUNDED PRECEDING) - copies + earlier AS BIGINT) * {{ bins }} AS below,
           coalesce(lag(copies) OVER (PARTITION BY part ORDER BY value), earlier_copies) * {{ bins }} AS previous
    FROM parted
    JOIN parts USING (part)
)
