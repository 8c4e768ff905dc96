-- For each arm: its matched units with no row of the later outcomes, and its units with one.
SELECT arm, count(CASE WHEN is_absent AND status = 'matched' THEN 1 END), count(CASE WHEN NOT is_absent THEN 1 END)
FROM {{ joined }}
GROUP BY arm
