-- What a model sees of some units.
SELECT unit, arm, draw, {{ layout.y(d) }} AS y, {{ layout.s(d) }} AS s, {{ layout.all_words | join(', ') }},
       {{ layout.fold(d) }} AS fold
{% for field in layout.binned %}
    , {{ field.slot.number(d) }} AS {{ field.slot.sql }}
{% endfor %}
{% for column in more | default([]) %}
    , {{ column }}
{% endfor %}
FROM {{ units }} AS units
WHERE {{ where }}
