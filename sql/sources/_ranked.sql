{# Each value with the rows below it and those of the value before, both times the number of bins. #}
, ranked AS (
    SELECT value, copies,
           CAST(sum(copies) OVER (ORDER BY value ROWS UNBOUNDED PRECEDING) - copies AS BIGINT) * {{ bins }} AS below,
           lag(copies) OVER (ORDER BY value) * {{ bins }} AS previous
    FROM counted
)
