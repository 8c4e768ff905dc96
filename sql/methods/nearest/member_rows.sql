-- In risk sets a person may serve several times, each with its own date. Every service but a person's own first
-- becomes a row of its first_role. `person` is the source's row.
WITH roles AS (
    SELECT members.*, is_main AND (nth = 0 OR arm = 0) AS is_own
    FROM {{ members }} AS members
    JOIN {{ units }} AS units ON units.unit = members.unit
)
SELECT units.unit, arm, draw, {% for column in columns %}units.{{ column }}, {% endfor %}units.unit AS person, grp AS in_set, index_date
FROM {{ units }} AS units
LEFT JOIN (SELECT * FROM roles WHERE is_own) AS first_role ON first_role.unit = units.unit
UNION ALL
SELECT {{ rows }} + (grp - 1) * {{ ratio }} + nth, 0, draw, {% for column in columns %}units.{{ column }}, {% endfor %}units.unit, grp, index_date
FROM {{ units }} AS units
JOIN roles ON roles.unit = units.unit
WHERE NOT is_own
