{% from 'methods/nearest/_parts.sql' import along, distance, same %}
{% set block = keys | join(', ') %}
-- The treated whose value lies in the range of some control of their block. One sort counts the open ranges.
WITH blocks AS (
    SELECT {{ block }}, min({{ value }}) AS least_value, max({{ value }}) AS greatest_value
    FROM {{ treated }} AS treated
    GROUP BY {{ block }}
), ranges AS (
    SELECT {{ block }}, {{ low }} AS low, {{ high }} AS high
    FROM {{ controls }} AS controls
    JOIN blocks USING ({{ block }})
    WHERE {{ low }} <= greatest_value AND {{ high }} >= least_value
    GROUP BY {{ block }}, {{ low }}, {{ high }}
), marks AS (
    SELECT {{ block }}, low AS spot, 1 AS change, CAST(NULL AS BIGINT) AS unit FROM ranges
    UNION ALL
    SELECT {{ block }}, high, -1, NULL FROM ranges
    UNION ALL
    SELECT {{ block }}, {{ value }}, 0, unit FROM {{ treated }} AS treated
), counted AS (
    SELECT unit, sum(change) OVER {{ along(keys, 'spot, change DESC') }} AS ranges FROM marks
)
SELECT treated.* FROM {{ treated }} AS treated JOIN counted ON counted.unit = treated.unit WHERE ranges > 0
