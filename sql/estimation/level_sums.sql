-- The weight in each combination of a few covariates' levels.
SELECT subgroup, arm, {{ span.sql }} AS levels
{% for weight in weights %}
    , sum({{ weight }}) AS {{ weight }}
{% endfor %}
FROM {{ rows }} AS units
GROUP BY 1, 2, 3
