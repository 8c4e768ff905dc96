-- For each arm's matched units: the rows at a far end of the outcome, the range of the rest, and the weighted sums of both.
WITH matched AS (
    SELECT arm, balanced_att AS weight, {{ outcome }} AS outcome, abs({{ outcome }} - {{ d.literal(end.value) }}) <= {{ d.literal(end.slack) }} AS is_far
    FROM {{ units }} AS units
    WHERE status = 'matched' AND {{ outcome }} IS NOT NULL
)
SELECT count(CASE WHEN is_far THEN 1 END), min(CASE WHEN NOT is_far THEN outcome END), max(CASE WHEN NOT is_far THEN outcome END),
       sum(weight * outcome) / NULLIF(sum(weight), 0),
       sum(CASE WHEN NOT is_far THEN weight * outcome END) / NULLIF(sum(CASE WHEN NOT is_far THEN weight END), 0),
       sum(CASE WHEN is_far THEN weight * weight ELSE 0 END) / NULLIF(power(sum(weight), 2), 0),
       sum(weight * weight) / NULLIF(power(sum(weight), 2), 0)
FROM matched
GROUP BY arm
ORDER BY arm
