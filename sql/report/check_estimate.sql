-- The {{ estimand | upper }}: the weighted mean outcome of the treated, less that of the controls.
WITH matched AS (
    SELECT {{ treated }} AS treated, {{ outcome }} AS outcome, flame_{{ weights }}_{{ estimand }} AS weight
    FROM {{ units }} AS units
    WHERE flame_status = 'matched'
)
SELECT sum(weight * outcome) FILTER (WHERE treated) / sum(weight) FILTER (WHERE treated)
     - sum(weight * outcome) FILTER (WHERE NOT treated) / sum(weight) FILTER (WHERE NOT treated) AS {{ figure }}
FROM matched
