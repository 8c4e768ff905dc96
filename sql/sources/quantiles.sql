-- A column's values if they are few, and otherwise its cut points: the first value above each quantile.
-- Exact and in whole numbers, so that every engine cuts in the same places.
WITH counted AS (
    SELECT {{ value }} AS value, count(*) AS copies FROM {{ rows }} AS source WHERE {{ value }} IS NOT NULL GROUP BY 1
), totals AS (
    SELECT count(*) AS distinct_values, CAST(sum(copies) AS BIGINT) AS total FROM counted
)
{% if part %}
{% include 'sources/_ranked_in_parts.sql' %}
{% else %}
{% include 'sources/_ranked.sql' %}
{% endif +%}
SELECT value, distinct_values
FROM ranked CROSS JOIN totals
WHERE distinct_values <= {{ most }}
   -- A multiple of the total lies between the previous value's rank and this one's.
   OR below % total < previous
   -- The greatest value holds a quantile, and has no value above it to cut at.
   OR (below + copies * {{ bins }} = total * {{ bins }} AND below < total * {{ bins - 1 }})
