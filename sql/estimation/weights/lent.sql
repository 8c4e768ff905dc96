-- Each unit's tilted weight. It grows as exp(exponent) up to a bend and in a straight line from there.
WITH bent AS (
    SELECT *, greatest({{ least }}, least(exponent, bend)) AS up_to_bend, greatest(exponent - bend, 0) AS past_bend
    FROM {{ tilted }} AS units
)
SELECT {{ columns | join(', ') }},
       CASE WHEN start IS NULL OR bend IS NULL THEN 0 ELSE factor * exp(up_to_bend) * (1 + past_bend) END AS lent
FROM bent
