{% macro total(column) %}sum({{ 'sampling_weight * ' if layout.weight }}{{ column }}){% endmacro %}
-- The sums of each place's units, from which those of every group follow.
SELECT place, place & 1 AS arm, min(unit) AS first_unit, CAST(count(*) AS {{ d.double }}) AS size,
{% if layout.weight %}
       sum(sampling_weight) AS weight, {{ total('sampling_weight') }} AS squared_weight,
       {{ total('outcome') }} AS weighted_outcome, {{ total('residual') }} AS weighted_residual,
{% endif %}
{% for column in ('outcome', 'residual') %}
       sum({{ column }}) AS total_{{ column }}, var_pop({{ column }}) * count(*) AS squares_{{ column }},
       sum({{ column }}) * sum({{ column }}) / count(*) AS squares_of_mean_{{ column }},
{% endfor %}
{% if has_own_effect %}
       {{ total('modelled_effect') }} AS total_modelled,
{% endif %}
       {{ total('(treated_prediction - control_prediction)') }} AS total_predicted
FROM {{ scored }} AS units
WHERE place >= 0
GROUP BY place
