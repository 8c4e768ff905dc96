{% from 'methods/nearest/_parts.sql' import along, distance, same %}
{% set block = keys | join(', ') %}
-- The possible controls, ranked along the leading axis in each block and tile.
SELECT *, row_number() OVER (PARTITION BY {{ block }} ORDER BY x, draw, unit) AS place
FROM {{ controls }} AS controls
{% if held %}
WHERE NOT EXISTS (SELECT 1 FROM {{ held }} AS held WHERE held.control = controls.unit)
{% endif %}
