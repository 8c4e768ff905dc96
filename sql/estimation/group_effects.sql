-- A group's effect is the difference of its two means.
SELECT *, treated_mean - control_mean AS cate,
       sqrt(treated_variance * treated_squared_weight / (treated_weight * treated_weight)
          + control_variance * control_squared_weight / (control_weight * control_weight)) AS cate_se
FROM {{ sums }} AS sums
