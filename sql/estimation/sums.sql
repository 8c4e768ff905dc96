-- Sums for each subgroup and arm.
SELECT subgroup, arm
{% for term in terms %}
    , sum({{ term }})
{% endfor %}
FROM {{ rows }} AS units
GROUP BY subgroup, arm
