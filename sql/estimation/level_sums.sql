-- The weight in each combination of a few covariates' levels.
SELECT subgroup, arm, {{ span.sql }} AS levels, sum(s) AS s, sum(att) AS att, sum(atc) AS atc
FROM {{ rows }} AS units
GROUP BY 1, 2, 3
