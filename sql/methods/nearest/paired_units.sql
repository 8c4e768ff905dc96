{% from 'methods/nearest/_parts.sql' import along, distance, same %}
{% set block = keys | join(', ') %}
-- The units behind the pairs of places. In a cell, those with the least draws go first.
WITH pairs AS (
    SELECT {{ block }}, nth, treated_x, treated_place, control_x,
           row_number() OVER (PARTITION BY {{ block }}, control_x ORDER BY nth, control_place) AS control_place
    FROM (
{% for one_pass in passes %}
        {{ 'UNION ALL ' if not loop.first }}SELECT {{ block }}, nth, treated_x, treated_place, control_x, control_place FROM {{ one_pass }}
{% endfor %}
    ) AS passes
), wanted AS (
    SELECT {{ block }}, 0 AS arm, control_x AS x, count(*) AS used FROM pairs GROUP BY {{ block }}, control_x
    UNION ALL
    SELECT {{ block }}, 1, treated_x, max(treated_place) FROM pairs GROUP BY {{ block }}, treated_x
), bounds AS (
    -- Those who are needed lie below this draw, by six standard deviations, so that the rest need no sorting.
    SELECT {{ block }}, x, arm, {{ '(used + 6 * sqrt(used) + 20) / size' if is_bounded else '1' }} * {{ d.literal(draws) }} AS bound
    FROM wanted
    JOIN {{ cells }} AS cells USING ({{ block }}, x, arm)
), placed AS (
    SELECT {{ block }}, x, arm, unit, row_number() OVER (PARTITION BY {{ block }}, x, arm ORDER BY draw, unit) AS place
    FROM {{ points }} AS points
    JOIN bounds USING ({{ block }}, x, arm)
    WHERE draw < bound
)
SELECT treated.unit AS treated, control.unit AS control, nth
FROM pairs
{% for side, arm in (('treated', 1), ('control', 0)) %}
JOIN (SELECT * FROM placed WHERE arm = {{ arm }}) AS {{ side }}
  ON {{ same(keys, 'pairs', side) }} AND {{ side }}.x = {{ side }}_x AND {{ side }}.place = {{ side }}_place
{% endfor %}
