-- The pair table as users see it.
SELECT pair AS flame_pair
{% for arm in ('treated', 'control') %}
    {% for slot in layout.ids %}
    , {{ arm }}_{{ slot.sql }} AS {{ d.quote(arm ~ '_' ~ slot.name) }}
    {% else %}
    , {{ arm }}_unit AS {{ arm }}_flame_row
    {% endfor %}
{% endfor %}
    , distance AS flame_distance, treated_y AS flame_treated_outcome, control_y AS flame_control_outcome
{% for slot in layout.slots if slot.name in manifest.predictions %}
    , predicted_{{ slot.sql }} AS {{ d.quote(slot.name) }}
{% endfor %}
FROM {{ source }} AS pairs
{% if ordered %}
ORDER BY pairs.pair
{% endif %}
