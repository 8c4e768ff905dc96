-- The units with their measures. One with no event has no row among those.
SELECT units.*
{% for column, value in values.items() %}
     , {{ value }} AS {{ column }}
{% endfor %}
FROM {{ units }} AS units
{% for table in measured %}
LEFT JOIN {{ table }} AS measured{{ loop.index0 }} ON measured{{ loop.index0 }}.unit = units.unit
{% endfor %}
