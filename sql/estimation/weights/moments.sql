-- What it takes to balance each arm's predicted outcome exactly.
WITH centred AS (
    SELECT arm, CASE WHEN arm = 1 THEN att ELSE atc END AS target,
           comparison_weight{{ ' * ' ~ layout.weight_sql(d) if layout.weight }} AS weight,
           mu0 - {{ d.literal(centres[0]) }} AS control_prediction, mu1 - {{ d.literal(centres[1]) }} AS treated_prediction
    FROM {{ rows }} AS units
    WHERE arm IS NOT NULL
), by_role AS (
    SELECT *, CASE WHEN arm = 1 THEN treated_prediction ELSE control_prediction END AS prediction,
           CASE WHEN arm = 1 THEN control_prediction ELSE treated_prediction END AS other_prediction
    FROM centred
)
SELECT arm, sum(weight), sum(weight * prediction), sum(weight * prediction * prediction),
       sum(target), sum(target * other_prediction)
FROM by_role
GROUP BY arm
