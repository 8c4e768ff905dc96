-- The residuals' sum of squares within groups, and its degrees of freedom, for each arm.
SELECT sum((n0 - 1) * e_variance0), CAST(sum(n0 - 1) AS BIGINT), sum((n1 - 1) * e_variance1), CAST(sum(n1 - 1) AS BIGINT)
FROM {{ sums }}
