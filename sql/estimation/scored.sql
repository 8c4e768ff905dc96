-- Units with their centred outcome, and what the outcome model predicts for them.
WITH predicted AS (
    SELECT *, {{ layout.outcome_sql(d) }} AS outcome, {{ layout.weight_sql(d) }} AS sampling_weight,
           draw < CASE WHEN arm = 1 THEN {{ holdout[1] }} ELSE {{ holdout[0] }} END AS held_out,
           CASE WHEN arm IS NOT NULL THEN {{ predictions.sql[0] }} END AS control_prediction,
           CASE WHEN arm IS NOT NULL THEN {{ predictions.sql[1] }} END AS treated_prediction
    FROM {{ units }} AS units
)
SELECT *, outcome - CASE WHEN arm = 1 THEN treated_prediction ELSE control_prediction END AS residual,
       {{ predictions.effect }} AS modelled_effect
FROM predicted
