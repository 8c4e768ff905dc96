-- The stored unit table with its balanced weights. A last, slight tilt balances the predicted outcome exactly.
WITH finished AS (
    SELECT *, lent * greatest(0, CASE WHEN arm = 1 THEN {{ tilts[1] }} ELSE {{ tilts[0] }} END) AS borrowed
    FROM {{ rows }} AS units
)
SELECT {{ columns | join(', ') }},
       CASE WHEN status <> 'matched' THEN 0 WHEN arm = 1 THEN att ELSE borrowed END AS balanced_att,
       CASE WHEN status <> 'matched' THEN 0 WHEN arm = 0 THEN atc ELSE borrowed END AS balanced_atc
FROM finished
