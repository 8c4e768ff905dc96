-- The residuals' sum of squares within groups, and its degrees of freedom: for the controls, then the treated.
SELECT sum((control_size - 1) * control_residual_variance), CAST(sum(greatest(control_size - 1, 0)) AS BIGINT),
       sum((treated_size - 1) * treated_residual_variance), CAST(sum(greatest(treated_size - 1, 0)) AS BIGINT)
FROM {{ sums }} AS sums
