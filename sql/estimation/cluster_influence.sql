-- A cluster's influence is the sum of its units'.
SELECT subgroup, estimand, cluster_key, sum(control_share) AS control_share, sum(treated_share) AS treated_share,
       sum(on_controls) AS on_controls, sum(on_treated) AS on_treated
FROM {{ influence }} AS influence
GROUP BY subgroup, estimand, cluster_key
