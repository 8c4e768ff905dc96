{% from 'methods/nearest/_parts.sql' import along, distance, same %}
{% set block = keys | join(', ') %}
-- A row for each rank of each run, with the cell of the supply that holds it. A unit's place is within its cell.
WITH ranks AS (
    SELECT {{ block }}, x, start, {{ d.series('1', 'size') }} AS place FROM {{ runs }} AS runs
), marks AS (
    SELECT {{ block }}, start + place AS spot, 0 AS side, x AS own_x, place, CAST(NULL AS {{ d.double }}) AS cell_x FROM ranks
    UNION ALL
    SELECT {{ block }}, through - size, 1, NULL, NULL, x FROM {{ supply }} AS supply
), found AS (
    SELECT *, max(cell_x) OVER {{ along(keys, 'spot, side') }} AS found_x FROM marks
)
SELECT {{ block }}, {{ nth }} AS nth, own_x AS {{ seeker }}_x, CAST(place AS BIGINT) AS {{ seeker }}_place, found_x AS {{ supplier }}_x,
       CAST(row_number() OVER (PARTITION BY {{ block }}, found_x ORDER BY spot) AS BIGINT) AS {{ supplier }}_place
FROM found
WHERE side = 0
