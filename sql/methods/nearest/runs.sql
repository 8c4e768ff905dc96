{% from 'methods/nearest/_parts.sql' import along, distance, same %}
{% set block = keys | join(', ') %}
-- Gives each cell a run of ranks, in the cells' order, inside its reach and near its own value.
-- `shift` is where the run starts, less the units of the cells before it, so runs do not overlap if it never falls.
WITH wished AS (
    SELECT {{ block }}, x, size, reach_from, reach_to,
           CAST(sum(size) OVER {{ along(keys, 'x') }} AS BIGINT) - size AS earlier,
           CASE WHEN is_tied THEN floor((near_from + near_to - size + coin) / 2.0)
                WHEN near_to = passed THEN passed - size
                WHEN near_from = passed THEN passed
                ELSE passed - floor((size + coin) / 2.0) END AS wish
    FROM (SELECT *, sign(draw & {{ 2 ** (nth % 50) }}) AS coin FROM {{ reach }} AS reach) AS reach
), bounded AS (
    SELECT *, max(wish - earlier) OVER {{ along(keys, 'x') }} AS pushed_up,
           max(reach_from - earlier) OVER {{ along(keys, 'x') }} AS least_shift,
           min(wish - earlier) OVER {{ along(keys, 'x DESC') }} AS pushed_down,
           min(reach_to - size - earlier) OVER {{ along(keys, 'x DESC') }} AS most_shift
    FROM wished
)
SELECT {{ block }}, x, size, least_shift <= most_shift AS has_room,
       CAST(earlier + least(greatest(floor((pushed_up + pushed_down) / 2.0), least_shift), most_shift) AS BIGINT) AS start
FROM bounded
