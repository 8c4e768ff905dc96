-- Each covariate's worst level.
SELECT covariate, max(abs(smd_before)) AS smd_before, max(abs(smd_after)) AS smd_after
FROM {{ table }} WHERE estimand = {{ d.literal(estimand) }} GROUP BY covariate
