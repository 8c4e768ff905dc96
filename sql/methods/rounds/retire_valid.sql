-- The pool after a FLAME round, which its groups leave.
SELECT * FROM {{ cells }} WHERE NOT ({{ is_group }})
