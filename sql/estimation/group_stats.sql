-- How far each group's corrected effect departs from the model's, and how much of that to believe.
{% set mean, between = d.literal(shrinkage.mean), d.literal(shrinkage.between) %}
SELECT *, {{ mean }} + coalesce({{ between }} / ({{ between }} + noise) * (departure - {{ mean }}), 0) AS believed
FROM (
    SELECT *{{ ', y1 - y0 AS cate, sqrt(y_variance1 * ss1 / (s1 * s1) + y_variance0 * ss0 / (s0 * s0)) AS cate_se' if not matches.weighted }},
           remodelled + e1 - e0 - modelled AS departure,
           {{ d.literal(shrinkage.noise[1]) }} * (ss1 / (s1 * s1)) + {{ d.literal(shrinkage.noise[0]) }} * (ss0 / (s0 * s0)) AS noise
    FROM {{ sums }}
) AS departures
