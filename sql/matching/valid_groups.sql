{% from 'matching/_keys.sql' import masked, complete, summed %}
-- The groups on some covariates: keys that hold both arms, lack no value, and match someone new.
SELECT {{ masked(mask, named=true) }}, {{ summed([u1, u0]) }}
FROM {{ cells }} AS cells
WHERE {{ complete(mask) }}
GROUP BY {{ range(1, mask.kept | length + 1) | join(', ') }}
HAVING sum(cells.n1) > 0 AND sum(cells.n0) > 0{{ ' AND sum(cells.u1) + sum(cells.u0) > 0' if replace }}
