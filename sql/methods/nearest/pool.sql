-- The possible controls, ranked along the leading axis in each block and tile.
SELECT unit, {{ columns | join(', ') }}, row_number() OVER (PARTITION BY {{ keys | join(', ') }} ORDER BY x, draw, unit) AS place
FROM {{ controls }} AS controls
{% if only_free %}
WHERE NOT EXISTS (SELECT 1 FROM {{ held }} AS held WHERE held.control = controls.unit)
{% endif %}
