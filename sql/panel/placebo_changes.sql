-- For each start and period, the mean change of each treated cluster, and of a sample of the untreated ones.
SELECT start_period, arm, fold, since, avg(change) AS change, sum(weight) AS weight
FROM {{ changes }} AS changes
WHERE arm = 1 OR fold % {{ one_in }} = 0
GROUP BY start_period, arm, fold, since
