-- The treated and controls that take part, and how many of each are in some group.
SELECT count(*) FILTER (WHERE arm = 1), count(*) FILTER (WHERE arm = 0),
       count(matched.unit) FILTER (WHERE arm = 1), count(matched.unit) FILTER (WHERE arm = 0)
FROM {{ units }} AS units
LEFT JOIN (SELECT DISTINCT unit FROM {{ members }}) AS matched ON matched.unit = units.unit
WHERE arm IS NOT NULL AND {{ where }}
