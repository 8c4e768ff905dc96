{% from 'methods/nearest/_parts.sql' import along, distance, same %}
{% set block = keys | join(', ') %}
-- The units that agree on their block and on the leading axis.
SELECT {{ block }}, x{{ ', arm' if by_arm }}, count(*) AS size, min(draw) AS draw
FROM {{ points }} AS points
GROUP BY {{ block }}, x{{ ', arm' if by_arm }}
