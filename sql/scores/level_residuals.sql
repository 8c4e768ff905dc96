-- What the rest of the outcome model leaves in each level of one covariate.
SELECT level, count(*) AS units, sum(weight) AS weight, sum(weight * residual) AS residual
FROM {{ scored }} AS scored
WHERE residual IS NOT NULL
GROUP BY level
