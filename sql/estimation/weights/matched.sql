-- The matched units' weights so far, with what those are to balance.
SELECT arm, target, {{ words | join(', ') }},
{% for number in numbers %}
       {{ number.sql }} AS number{{ loop.index0 }},
{% endfor %}
       {{ weight }} AS comparison_weight, 0 AS subgroup
FROM {{ rows }} AS units
WHERE status = 'matched'
