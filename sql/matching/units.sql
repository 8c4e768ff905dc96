-- Coded rows with a seeded random draw, which picks the holdout. With no id, a row's place stands in for one.
{% set key %}{% for id in ids %} || ' ' || {{ id.as_text(d) }}{% else %} || ' ' || CAST(place AS {{ d.text }}){% endfor %}{% endset %}
SELECT
    unit, arm,
    {{ d.draw("'" ~ seed ~ "'" ~ key) }} AS draw,
    {{ words | join(', ') }}
{% for slot in slots %}
    {% if slot in in_key %}
    , CASE WHEN arm IS NULL THEN {{ slot.sql }} END AS {{ slot.sql }}
    {% else %}
    , {{ slot.sql }}
    {% endif %}
{% endfor %}
FROM {{ coded }} AS coded
