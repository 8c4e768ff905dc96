-- Each unit's tilted weight, for each unit of its sampling weight. It grows as exp(exponent) up to a bend, and in a
-- straight line from there.
WITH bent AS (
    SELECT *, CASE WHEN start IS NULL THEN 0
                   WHEN exponent > bend THEN exp(bend) * (1 + exponent - bend)
                   WHEN exponent > {{ least }} THEN exp(exponent)
                   WHEN exponent IS NOT NULL THEN exp({{ d.literal(least | float) }}) ELSE 0 END AS lent
    FROM {{ tilted }} AS units
)
SELECT
{% for column in columns + ['lent'] %}
    {{ 'CAST(%s AS %s) AS ' % (column, d.single) if column in singles }}{{ column }}{{ ',' if not loop.last }}
{% endfor %}
FROM bent
