-- How many units bear each weight, and how unevenly.
SELECT subgroup, arm
{% for w in weights %}
    , count(*) FILTER (WHERE {{ w }} > 0), sum({{ w }} * {{ w }}), sum({{ w }} * {{ w }} * {{ w }} * {{ w }})
{% endfor %}
FROM {{ rows }} AS units
GROUP BY subgroup, arm
