{% from 'methods/nearest/_parts.sql' import along, distance, same %}
{% set block = keys | join(', ') %}
{% macro back(column, steps) %}lag({{ column }}, {{ steps }}) OVER (PARTITION BY {{ block }} ORDER BY x){% endmacro %}
-- How many of each cell a largest matching holds. Taking the cells in order, each takes the lowest free ranks in its
-- reach. That clamps a running total between two bounds; clamps compose, so each step composes {{ radix }} times as many.
WITH totalled AS (
    SELECT *, CAST(sum(size) OVER {{ along(keys, 'x') }} AS BIGINT) AS total FROM {{ reach }} AS reach
), step0 AS (
    SELECT *, least(reach_from + size, reach_to) - total AS low0, reach_to - total AS high0 FROM totalled
{% for step in range(steps) %}
), step{{ step + 1 }} AS (
    SELECT *
    {% for end in ('low', 'high') %}
         , {{ 'least(greatest(' * (radix - 1) }}{{ back(end ~ step, (radix - 1) * radix ** step) }}
        {% for place in range(radix - 2, 0, -1) %}
           , {{ back('low' ~ step, place * radix ** step) }}), {{ back('high' ~ step, place * radix ** step) }})
        {% endfor %}
           , low{{ step }}), high{{ step }}) AS {{ end }}{{ step + 1 }}
    {% endfor %}
    FROM step{{ step }}
{% endfor %}
), taken AS (
    SELECT *, low{{ steps }} + total - greatest({{ back('low%d + total' % steps, 1) }}, reach_from) AS taken FROM step{{ steps }}
)
SELECT {{ block }}, x, taken AS size, draw, reach_from, reach_to, passed, near_from, near_to, is_tied
FROM taken
WHERE taken > 0
