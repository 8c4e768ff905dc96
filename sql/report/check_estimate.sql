-- The unadjusted {{ estimand | upper }}: the weighted mean outcome of the treated, less that of the controls.
SELECT sum(w * y) FILTER (WHERE treated) / sum(w) FILTER (WHERE treated)
     - sum(w * y) FILTER (WHERE NOT treated) / sum(w) FILTER (WHERE NOT treated) AS unadjusted
FROM (
    SELECT {{ treated }} AS treated, {{ outcome }} AS y, flame_weight_{{ estimand }} AS w
    FROM {{ units }} AS units
    WHERE flame_status = 'matched'
) AS matched
