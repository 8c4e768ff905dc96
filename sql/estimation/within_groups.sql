-- The residuals' sum of squares within groups, and its degrees of freedom, for each arm.
SELECT sum((n0 - 1) * e_variance0), CAST(sum(greatest(n0 - 1, 0)) AS BIGINT), sum((n1 - 1) * e_variance1), CAST(sum(greatest(n1 - 1, 0)) AS BIGINT)
FROM {{ sums }}
