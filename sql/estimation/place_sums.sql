{% set weight = 'sampling_weight' if layout.weight else none %}
{% macro total(column) %}sum({{ weight ~ ' * ' if weight }}{{ column }}){% endmacro %}
-- The sums of each place's units, from which those of every group follow.
SELECT place, place & 1 AS arm, min(unit) AS first_unit, count(*) AS size,
{% if weight %}
       sum({{ weight }}) AS weight, {{ total(weight) }} AS squared_weight,
{% else %}
       CAST(count(*) AS {{ d.double }}) AS weight, CAST(count(*) AS {{ d.double }}) AS squared_weight,
{% endif %}
{% for column in ('outcome', 'residual') %}
       {{ total(column) }} AS weighted_{{ column }}, sum({{ column }}) AS total_{{ column }},
       var_pop({{ column }}) AS variance_{{ column }},
{% endfor %}
       {{ total('modelled_effect') }} AS total_modelled,
       {{ total('(treated_prediction - control_prediction)') }} AS total_predicted
FROM {{ scored }} AS units
WHERE place >= 0
GROUP BY place
