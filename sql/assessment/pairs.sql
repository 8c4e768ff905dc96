-- The stored pairs: both units' ids and outcomes, and the predictions for the treated one.
{% set layout = manifest.layout %}
{% set predictions = layout.slots | selectattr('name', 'in', manifest.predictions) | list %}
SELECT row_number() OVER (ORDER BY treated.draw, control.draw) AS pair, distance
{% for arm in ('treated', 'control') %}
    {% for column in (layout.ids | map(attribute='sql') | list or ['unit']) + ['y'] %}
    , {{ arm }}.{{ column }} AS {{ arm }}_{{ column }}
    {% endfor %}
{% endfor %}
{% for slot in predictions %}
    , treated.{{ slot.sql }} AS predicted_{{ slot.sql }}
{% endfor %}
FROM {{ pairs }} AS pairs
{% for arm in ('treated', 'control') %}
JOIN (SELECT *, {{ layout.outcome.number(d) }} AS y FROM {{ units }} AS units) AS {{ arm }}
    ON {{ arm }}.unit = pairs.{{ arm }}
{% endfor %}
