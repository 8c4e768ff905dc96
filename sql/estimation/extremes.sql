-- For each arm's matched units: the rows in a far stretch of the outcome, the range of the rest, and both weighted sums.
WITH matched AS (
    SELECT arm, {{ weight }} AS weight, {{ outcome }} AS outcome, {{ outcome }} {{ beyond }} AS is_far
    FROM {{ units }} AS units
    WHERE status = 'matched' AND {{ outcome }} IS NOT NULL
)
SELECT count(CASE WHEN is_far THEN 1 END), min(CASE WHEN NOT is_far THEN outcome END), max(CASE WHEN NOT is_far THEN outcome END),
       sum(weight * outcome) / NULLIF(sum(weight), 0),
       sum(CASE WHEN NOT is_far THEN weight * outcome END) / NULLIF(sum(CASE WHEN NOT is_far THEN weight END), 0)
FROM matched
GROUP BY arm
ORDER BY arm
