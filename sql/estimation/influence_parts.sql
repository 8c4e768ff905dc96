-- A matched unit's influence on any estimand is a weighted sum of these few products.
WITH by_role AS (
    SELECT subgroup, arm, control_prediction, treated_prediction, residual,
           CASE WHEN arm = 1 THEN att ELSE atc END AS target, CASE WHEN arm = 1 THEN {{ kind }}atc ELSE {{ kind }}att END AS comparison
    FROM {{ rows }} AS units
)
SELECT subgroup, arm, target, target * control_prediction AS target_control, target * treated_prediction AS target_treated,
       target * residual AS target_residual, comparison, comparison * residual AS comparison_residual
FROM by_role
