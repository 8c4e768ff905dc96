-- The sums in the variance of each estimand's two means, and in its degrees of freedom.
WITH squared AS (
    SELECT *, on_treated - on_controls AS on_difference,
           control_share * control_share + treated_share * treated_share AS squared_share
    FROM {{ influence }} AS influence
)
SELECT subgroup, estimand,
       sum(on_controls * on_controls), sum(on_treated * on_treated), sum(on_difference * on_difference),
       sum(squared_share), sum(squared_share * squared_share),
       count(CASE WHEN control_share > 0 THEN 1 END), count(CASE WHEN treated_share > 0 THEN 1 END)
FROM squared
GROUP BY subgroup, estimand
