{% from 'methods/nearest/_parts.sql' import along, distance, same %}
{% set block = keys | join(', ') %}
-- A row for each rank of each run, with the cell of the supply that holds it. A unit's place is within its cell.
WITH ranks AS (
    SELECT {{ block }}, x, start, {{ d.series('1', 'size') }} AS place FROM {{ runs }} AS runs
), supplied AS (
    SELECT {{ block }}, x AS found_x, {{ d.series('through - size + 1', 'through') }} AS spot FROM {{ supply }} AS supply
), found AS (
    SELECT *
    FROM (SELECT {{ block }}, start + place AS spot, x AS own_x, place FROM ranks) AS ranks
    JOIN supplied USING ({{ block }}, spot)
)
SELECT {{ block }}, {{ nth }} AS nth, own_x AS {{ seeker }}_x, CAST(place AS BIGINT) AS {{ seeker }}_place, found_x AS {{ supplier }}_x,
       CAST(row_number() OVER (PARTITION BY {{ block }}, found_x ORDER BY spot) AS BIGINT) AS {{ supplier }}_place
FROM found
