-- Weighted sums for each subgroup and arm.
SELECT subgroup, arm
{% for weight in weights %}
{% for column in columns %}
    , sum({{ weight }} * {{ column }})
{% endfor %}
{% endfor %}
FROM {{ rows }} AS units
GROUP BY subgroup, arm
