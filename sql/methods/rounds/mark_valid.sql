{% from 'methods/rounds/_quorum.sql' import matches_treated, matches_controls with context %}
-- The pool after a FLAME round that reuses units: its groups stay, and those whom they matched no longer wait.
SELECT {{ words | join(', ') }}, treated, controls,
       CASE WHEN {{ is_group }} AND {{ matches_treated() }} THEN 0 ELSE unmatched_treated END AS unmatched_treated,
       CASE WHEN {{ is_group }} AND {{ matches_controls() }} THEN 0 ELSE unmatched_controls END AS unmatched_controls
FROM {{ cells }}
