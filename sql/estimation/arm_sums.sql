-- As `weighted_arm_sums`, where every sampling weight is 1 and the model's effect is the difference of its predictions.
WITH sums AS (
    SELECT grp, arm, min(unit) AS first_unit,
           count(*) AS size, count(CASE WHEN is_main THEN 1 END) AS main_size,
           sum(outcome) AS total, var_samp(outcome) AS variance,
           sum(residual) AS total_residual, var_samp(residual) AS residual_variance,
           sum(CASE WHEN is_main THEN predicted_difference ELSE 0 END) AS total_predicted
    FROM {{ memberships }} AS memberships
    GROUP BY grp, arm
)
SELECT *, total / size AS mean, total_residual / size AS mean_residual, total_predicted AS total_modelled,
       CAST(size AS {{ d.double }}) AS weight, CAST(size AS {{ d.double }}) AS squared_weight,
       CAST(main_size AS {{ d.double }}) AS main_total, CAST(main_size AS {{ d.double }}) AS main_squared_weight
FROM sums
