-- How far each group's corrected effect departs from the model's. A noisy departure is shrunk toward the usual one.
{% set usual, spread = d.literal(shrinkage.mean), d.literal(shrinkage.between) %}
WITH departures AS (
    SELECT *, group_predicted_difference + treated_mean_residual - control_mean_residual - group_modelled_effect AS departure,
           {{ d.literal(shrinkage.noise.treated) }} * (treated_squared_weight / (treated_weight * treated_weight))
         + {{ d.literal(shrinkage.noise.control) }} * (control_squared_weight / (control_weight * control_weight)) AS noise
    FROM {{ sums }} AS sums
)
SELECT *, {{ usual }} + coalesce({{ spread }} / ({{ spread }} + noise) * (departure - {{ usual }}), 0) AS shrunk_departure
FROM departures
