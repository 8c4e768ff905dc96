-- As `lending`, but a unit's lent weight starts from its odds of being in the other arm.
SELECT *, CASE WHEN arm = 1 THEN att ELSE atc END AS target,
       CASE WHEN status = 'matched' THEN (1 - 2 * arm) * log_odds END AS start
FROM {{ units }} AS units
