-- A matched unit is a target of its own arm's estimand, and is lent to the other's.
-- `start` is the log of its lent weight before balancing, and NULL if it is not to be lent.
SELECT *, CASE WHEN arm = 1 THEN att ELSE atc END AS target,
       ln(NULLIF(CASE WHEN arm = 1 THEN atc ELSE att END, 0) / {{ layout.weight_sql(d) }}) AS start
FROM {{ units }} AS units
