{% from 'methods/nearest/_parts.sql' import along, distance, same %}
{% set block = keys | join(', ') %}
{% macro stretch(value) %}CAST(floor(({{ value }}) / {{ d.literal(2 * axes[0].reach or 1.0) }}) AS BIGINT){% endmacro %}
{% set reach = d.literal(axes[0].reach) %}
-- The possible controls, ranked along the leading axis in each block and tile.
{% if held.rows %}
-- Only the stretches near somebody who still wants a control are needed.
WITH near_seekers AS (
    SELECT {{ block }}, {{ d.series(stretch('x - ' ~ reach), stretch('x + ' ~ reach)) }} AS stretch
    FROM {{ wanting }} AS treated
), stretches AS (
    -- Without this, an engine may pair each control with every seeker of its stretch.
    SELECT DISTINCT {{ block }}, stretch FROM near_seekers
)
{% endif %}
SELECT {{ columns | join(', ') }}, row_number() OVER (PARTITION BY {{ block }} ORDER BY x, draw, unit) AS place
FROM {{ controls }} AS controls
{% if held.rows %}
WHERE EXISTS (SELECT 1 FROM stretches WHERE {{ same(keys, 'stretches', 'controls') }} AND stretch = {{ stretch('controls.x') }})
    {% if only_free %}
  AND NOT EXISTS (SELECT 1 FROM {{ held }} AS held WHERE held.control = controls.unit)
    {% endif %}
{% endif %}
