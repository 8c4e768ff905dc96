-- One row for each key and arm, with its units' means. It goes by its first unit, and is sampled by its least draw.
SELECT {{ words | join(', ') }}, arm, min(unit) AS unit, min(draw) AS draw, CAST(count(*) AS BIGINT) AS size
{% for name, value in means.items() %}
     , avg({{ value }}) AS {{ name }}
{% endfor %}
FROM {{ cells }} AS cells
GROUP BY {{ words | join(', ') }}, arm
