-- The least and greatest value of each number among a group's members.
SELECT
{% for slot in slots %}
    min({{ slot.value(d) }}), max({{ slot.value(d) }}){{ ',' if not loop.last }}
{% endfor %}
FROM {{ units }} AS units
WHERE {{ where }}
