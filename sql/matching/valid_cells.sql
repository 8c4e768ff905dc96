{% from 'matching/_keys.sql' import complete %}
-- A FLAME round's groups: merged cells that hold both arms, lack no value, and match someone new.
SELECT * FROM {{ cells }} WHERE n1 > 0 AND n0 > 0 AND {{ complete(mask) }}{{ ' AND u1 + u0 > 0' if replace }}
