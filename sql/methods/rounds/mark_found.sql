{% from 'matching/_keys.sql' import same_key %}
-- The pool where units are reused: the cells in some groups stay, with nobody unmatched.
SELECT cells.{{ words | join(', cells.') }}, cells.treated, cells.controls,
       CASE WHEN found.{{ mask.kept | first }} IS NULL THEN cells.unmatched_treated ELSE 0 END AS unmatched_treated,
       CASE WHEN found.{{ mask.kept | first }} IS NULL THEN cells.unmatched_controls ELSE 0 END AS unmatched_controls
FROM {{ cells }} AS cells
LEFT JOIN {{ found }} AS found ON {{ same_key('cells', 'found', mask) }}
