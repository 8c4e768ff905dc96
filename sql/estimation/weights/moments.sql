-- What it takes to balance each arm's predicted outcome exactly.
WITH centred AS (
    SELECT arm, target, lent,
           CASE WHEN arm = 1 THEN mu1 - {{ d.literal(centres[1]) }} ELSE mu0 - {{ d.literal(centres[0]) }} END AS own_prediction,
           CASE WHEN arm = 0 THEN mu1 - {{ d.literal(centres[1]) }} ELSE mu0 - {{ d.literal(centres[0]) }} END AS other_prediction
    FROM {{ rows }} AS units
    WHERE arm IS NOT NULL
)
SELECT arm, sum(lent), sum(lent * own_prediction), sum(lent * own_prediction * own_prediction),
       sum(target), sum(target * other_prediction)
FROM centred
GROUP BY arm
