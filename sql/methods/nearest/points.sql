-- The units that take part: their block, their place on each axis, and any dates.
SELECT unit, arm, draw, {{ complete }} AS is_complete
{% for name, value in columns.items() %}
     , {{ value }} AS {{ name }}
{% endfor %}
FROM {{ units }} AS units
WHERE arm IS NOT NULL
