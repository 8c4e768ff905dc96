-- The treated with no control.
SELECT * FROM {{ points }} AS points
WHERE arm = 1 AND NOT EXISTS (SELECT 1 FROM {{ pairs }} AS pairs WHERE pairs.treated = points.unit)
