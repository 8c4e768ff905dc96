-- A matched unit is a target of its own arm's estimand, and a comparison in the other arm's.
-- `start` is the log of its comparison weight before balancing, and NULL if it has none.
WITH by_role AS (
    SELECT *, CASE WHEN arm = 1 THEN att ELSE atc END AS target, CASE WHEN arm = 1 THEN atc ELSE att END AS group_weight
    FROM {{ units }} AS units
)
SELECT *, CASE WHEN group_weight > 0 THEN ln(group_weight{{ ' / ' ~ layout.weight_sql(d) if layout.weight }}) END AS start
FROM by_role
