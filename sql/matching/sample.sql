-- What a model sees of some units. A fold holds whole clusters, so that cross-fitting does not leak within them.
SELECT unit, arm, draw, {{ layout.y(d) }} AS y, {{ layout.s(d) }} AS s, {{ layout.all_words | join(', ') }},
       {{ d.draw(layout.cluster.as_text(d)) if layout.cluster else 'draw' }} AS fold
{% for field in layout.binned %}
    , {{ field.slot.number(d) }} AS {{ field.slot.sql }}
{% endfor %}
FROM {{ units }} AS units
WHERE {{ where }}
