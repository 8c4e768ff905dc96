-- The influence of the units or clusters that also shaped the outcome model.
WITH anchors AS (
    SELECT {{ cluster }} AS cluster_key, min(unit) AS anchor FROM {{ rows }} AS units WHERE {{ sampled }} GROUP BY 1
)
SELECT subgroup, estimand, anchor, on_controls, on_treated
FROM {{ influence }} AS influence
JOIN anchors USING (cluster_key)
WHERE subgroup BETWEEN {{ first }} AND {{ last }}
