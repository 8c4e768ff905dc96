{% from 'methods/nearest/_parts.sql' import along, distance, same %}
{% set block = keys | join(', ') %}
-- The cells with how many of their units are in some pairs, or how many are not.
SELECT {% for key in keys %}cells.{{ key }}, {% endfor %}cells.x, draw, {{ 'size - coalesce(paired, 0)' if left else 'paired' }} AS size
FROM {{ cells }} AS cells
{{ 'LEFT' if left }} JOIN (
    SELECT {{ block }}, {{ side }}_x AS x, count(*) AS paired FROM {{ pairs }} AS pairs GROUP BY {{ block }}, {{ side }}_x
) AS counted ON {{ same(keys, 'cells', 'counted') }} AND cells.x = counted.x
