-- The rows that models are fitted on: those with the least draws in each arm.
SELECT unit, arm, draw, {{ layout.y(d) }} AS y, {{ layout.s(d) }} AS s, {{ layout.all_words | join(', ') }}
{% for field in layout.binned %}
    , {{ field.slot.number(d) }} AS {{ field.slot.sql }}
{% endfor %}
FROM {{ units }} AS units
WHERE (arm = 0 AND draw < {{ bounds[0] }}) OR (arm = 1 AND draw < {{ bounds[1] }})
