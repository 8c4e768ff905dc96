{% set key = (words | list + ['arm']) | join(', ') %}
-- One row for each key and arm, with its units' means. It goes by its first unit, and is sampled by its least draw.
{% if mostly_alone %}
WITH shared AS (
    -- Most units are alone in their cell, and need no sums.
    SELECT {{ key }}, TRUE AS is_shared FROM {{ cells }} AS cells GROUP BY {{ key }} HAVING count(*) > 1
)
SELECT {{ key }}, unit, draw, CAST(1 AS BIGINT) AS size
    {% for name, value in means.items() %}
     , CAST({{ value }} AS {{ d.double }}) AS {{ name }}
    {% endfor %}
FROM {{ cells }} AS cells
LEFT JOIN shared USING ({{ key }})
WHERE is_shared IS NULL
UNION ALL
{% endif %}
{# Postgres's own avg is slow, since it keeps an array for each group. #}
SELECT {{ key }}, min(unit) AS unit, min(draw) AS draw, CAST(count(*) AS BIGINT) AS size
{% for name, value in means.items() %}
     , sum({{ value }}) / count({{ value if name in with_gaps else '*' }}) AS {{ name }}
{% endfor %}
FROM {{ cells }} AS cells
{% if mostly_alone %}
JOIN shared USING ({{ key }})
{% endif %}
GROUP BY {{ key }}
