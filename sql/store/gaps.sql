-- How many of a group's controls, and of its treated, lack each covariate.
SELECT arm
{% for slot in slots %}
    , count(*) - count({{ slot.value(d) }})
{% endfor %}
FROM {{ units }} AS units
WHERE {{ where }}
GROUP BY arm
ORDER BY arm
