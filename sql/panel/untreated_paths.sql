-- The paths of a sample of the matched controls, each at one start.
SELECT start_period, start_person, since, outcome, prognosis, log_odds
FROM {{ changes }} AS changes
ORDER BY start_period, start_person, since
