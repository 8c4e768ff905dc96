-- A FLAME round's groups: merged cells that hold both arms, lack no value, and match someone new.
SELECT * FROM {{ cells }} WHERE {{ is_group }}
