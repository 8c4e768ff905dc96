{% from 'methods/nearest/_parts.sql' import same %}
{% set block = keys | join(', ') %}
{% macro stretch(value) %}CAST(floor(({{ value }}) / {{ d.literal(2 * axes[0].reach or 1.0) }}) AS BIGINT){% endmacro %}
{% set reach = d.literal(axes[0].reach) %}
-- The controls in those stretches of the leading axis that are near somebody who still wants one.
WITH near_seekers AS (
    SELECT {{ block }}, {{ d.series(stretch('x - ' ~ reach), stretch('x + ' ~ reach)) }} AS stretch
    FROM {{ wanting }} AS treated
), stretches AS (
    -- Without this, an engine may pair each control with every seeker of its stretch.
    SELECT DISTINCT {{ block }}, stretch FROM near_seekers
)
SELECT * FROM {{ controls }} AS controls
WHERE EXISTS (SELECT 1 FROM stretches WHERE {{ same(keys, 'stretches', 'controls') }} AND stretch = {{ stretch('controls.x') }})
