-- The units: coded rows, without the columns that their key can give back.
SELECT unit, arm, draw, {{ words | join(', ') }}
{% for slot in slots %}
    {% if slot in in_key %}
    , CASE WHEN arm IS NULL THEN {{ slot.sql }} END AS {{ slot.sql }}
    {% else %}
    , {{ slot.sql }}
    {% endif %}
{% endfor %}
FROM {{ coded }} AS coded
