-- How many units start in each period, after one of their own in which they were not treated.
SELECT start_period, count(*) FROM {{ people }} AS people
WHERE start_period > first_row AND start_period <= {{ last }}
GROUP BY start_period
ORDER BY start_period
