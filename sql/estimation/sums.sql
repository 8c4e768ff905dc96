-- Weighted sums for each subgroup and arm.
SELECT subgroup, arm
{% for weight in weights %}
{% for term in terms %}
    , sum({{ term.replace('{w}', weight) }})
{% endfor %}
{% endfor %}
FROM {{ rows }} AS units
GROUP BY subgroup, arm
