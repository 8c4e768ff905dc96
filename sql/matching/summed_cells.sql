-- One row for each key and arm, with its units' means. It goes by its first unit, and is sampled by its least draw.
{# Postgres's own avg is slow, since it keeps an array for each group. #}
SELECT {{ words | join(', ') }}, arm, min(unit) AS unit, min(draw) AS draw, CAST(count(*) AS BIGINT) AS size
{% for name, value in means.items() %}
     , sum({{ value }}) / count({{ value if name in with_gaps else '*' }}) AS {{ name }}
{% endfor %}
FROM {{ cells }} AS cells
GROUP BY {{ words | join(', ') }}, arm
