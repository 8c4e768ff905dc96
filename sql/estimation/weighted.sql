-- The stored units that are not excluded, with their weights. The holdout, and a person's further rows, are no part of the sample.
WITH taking_part AS (
    SELECT *, {{ subgroup }} AS subgroup, {{ layout.outcome_sql(d) }} AS outcome,
           CASE WHEN status = 'holdout'{{ ' OR person <> unit' if layout.risk_sets }} THEN 0 ELSE {{ layout.weight_sql(d) }} END AS sampling_weight,
           mu0 AS control_prediction, mu1 AS treated_prediction
    FROM {{ units }} AS units
    WHERE arm IS NOT NULL
)
SELECT *, outcome - CASE WHEN arm = 1 THEN treated_prediction ELSE control_prediction END AS residual
{% for kind in kinds %}
     , {{ kind }}att + {{ kind }}atc AS {{ kind }}ate
{% endfor %}
FROM taking_part
