-- A matched unit is a target of its own arm's estimand, and is lent to the other's.
-- `start` is the log of its lent weight before balancing, and NULL if it is not to be lent.
WITH by_role AS (
    SELECT *, CASE WHEN arm = 1 THEN att ELSE atc END AS target, CASE WHEN arm = 1 THEN atc ELSE att END AS group_weight
    FROM {{ units }} AS units
)
SELECT *, CASE WHEN group_weight > 0 THEN ln(group_weight{{ ' / ' ~ layout.weight_sql(d) if layout.weight }}) END AS start
FROM by_role
