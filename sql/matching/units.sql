-- Coded rows with a seeded random draw, which picks the holdout. With no id, a row's place stands in for one.
{% set key %}{% for id in ids %} || ' ' || {{ id.as_text(d) }}{% else %} || ' ' || CAST(place AS {{ d.text }}){% endfor %}{% endset %}
SELECT
    unit, arm,
    {{ d.draw("'" ~ seed ~ "'" ~ key) }} AS draw,
    {{ words | join(', ') }},
    {{ slots | map(attribute='sql') | join(', ') }}
FROM {{ coded }} AS coded
