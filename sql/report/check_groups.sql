-- Each estimate is the mean of the groups' corrected effects, over the units whose main group each is.
WITH totals AS (
    SELECT sum(flame_effect * flame_main_treated_weight) AS on_treated, sum(flame_main_treated_weight) AS treated,
           sum(flame_effect_atc * flame_main_control_weight) AS on_controls, sum(flame_main_control_weight) AS controls
    FROM {{ groups }} AS found
)
SELECT on_treated / treated AS att
{% if 'atc' in estimands %}
     , (on_treated + on_controls) / (treated + controls) AS ate, on_controls / controls AS atc
{% endif %}
FROM totals
