{% from 'methods/nearest/_parts.sql' import along, distance, same %}
{% set block = keys | join(', ') %}
-- The treated who want more controls and have some in reach. Each looks outward from a random one of the nearest.
SELECT treated.*, reach_from, reach_to,
       near_from + 1 + CAST(floor(treated.draw / {{ d.literal(draws) }} * (near_to - near_from)) AS BIGINT) AS centre,
       0 AS widenings, 0 AS misses, FALSE AS has_seen_all, FALSE AS has_seen_one
FROM {{ treated }} AS treated
JOIN {{ reach }} AS reach ON {{ same(keys, 'treated', 'reach') }} AND treated.x = reach.x
