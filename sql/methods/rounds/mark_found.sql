{% from 'matching/_keys.sql' import same_key %}
{% from 'methods/rounds/_quorum.sql' import matches_treated, matches_controls with context %}
-- The pool where units are reused: the cells in some groups stay, and those whom the groups matched no longer wait.
SELECT cells.{{ words | join(', cells.') }}, cells.treated, cells.controls,
       CASE WHEN {{ matches_treated('found.') }} THEN 0 ELSE cells.unmatched_treated END AS unmatched_treated,
       CASE WHEN {{ matches_controls('found.') }} THEN 0 ELSE cells.unmatched_controls END AS unmatched_controls
FROM {{ cells }} AS cells
LEFT JOIN {{ found }} AS found ON {{ same_key('cells', 'found', mask) }}
