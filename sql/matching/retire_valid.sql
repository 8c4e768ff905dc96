{% from 'matching/_keys.sql' import complete %}
-- The pool after a FLAME round.
{% if replace %}
SELECT {{ words | join(', ') }}, n1, n0
    {% for column in ['u1', 'u0'] %}
    , CASE WHEN n1 > 0 AND n0 > 0 AND {{ complete(mask) }} THEN 0 ELSE {{ column }} END AS {{ column }}
    {% endfor %}
FROM {{ cells }}
{% else %}
SELECT * FROM {{ cells }} WHERE NOT (n1 > 0 AND n0 > 0 AND {{ complete(mask) }})
{% endif %}
