{% from 'methods/nearest/_parts.sql' import along, distance, same %}
{% set block = keys | join(', ') %}
-- Each cell's units have the ranks above `through` - `size`, up to `through`, in their block.
SELECT {{ block }}, x, size, draw, CAST(sum(size) OVER {{ along(keys, 'x') }} AS BIGINT) AS through
FROM {{ cells }} AS cells
WHERE size > 0
