-- The pool after a FLAME round that reuses units: its groups stay, with nobody unmatched.
SELECT {{ words | join(', ') }}, treated, controls,
       CASE WHEN {{ is_group }} THEN 0 ELSE unmatched_treated END AS unmatched_treated,
       CASE WHEN {{ is_group }} THEN 0 ELSE unmatched_controls END AS unmatched_controls
FROM {{ cells }}
