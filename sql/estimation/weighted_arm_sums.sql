-- For each group and arm: the sums of its members, and of those whose main group it is.
WITH memberships AS (
    SELECT *, CASE WHEN is_main THEN sampling_weight ELSE 0 END AS main_weight FROM {{ memberships }} AS memberships
)
SELECT grp, arm, min(unit) AS first_unit,
       count(*) AS size, count(CASE WHEN is_main THEN 1 END) AS main_size,
       sum(sampling_weight) AS weight, sum(sampling_weight * sampling_weight) AS squared_weight,
       sum(main_weight) AS main_total, sum(main_weight * main_weight) AS main_squared_weight,
       sum(sampling_weight * outcome) / sum(sampling_weight) AS mean, var_samp(outcome) AS variance,
       sum(sampling_weight * residual) / sum(sampling_weight) AS mean_residual, var_samp(residual) AS residual_variance,
       sum(main_weight * modelled_effect) AS total_modelled, sum(main_weight * predicted_difference) AS total_predicted
FROM memberships
GROUP BY grp, arm
