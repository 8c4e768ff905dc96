{% from 'matching/_keys.sql' import same_key %}
-- The pool once the cells in some groups have left it.
SELECT * FROM {{ cells }} AS cells
WHERE NOT EXISTS (SELECT 1 FROM {{ found }} AS found WHERE {{ same_key('cells', 'found', mask) }})
