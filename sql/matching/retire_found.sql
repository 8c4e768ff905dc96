{% from 'matching/_keys.sql' import same_key %}
-- The pool once the cells in some groups are matched.
{% if replace %}
SELECT {% for word in words %}cells.{{ word }}, {% endfor %}cells.n1, cells.n0,
       CASE WHEN found.{{ mask.kept | first }} IS NULL THEN cells.u1 ELSE 0 END AS u1,
       CASE WHEN found.{{ mask.kept | first }} IS NULL THEN cells.u0 ELSE 0 END AS u0
FROM {{ cells }} AS cells
LEFT JOIN {{ found }} AS found ON {{ same_key('cells', 'found', mask) }}
{% else %}
SELECT * FROM {{ cells }} AS cells
WHERE NOT EXISTS (SELECT 1 FROM {{ found }} AS found WHERE {{ same_key('cells', 'found', mask) }})
{% endif %}
