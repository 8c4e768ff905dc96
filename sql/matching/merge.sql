{% from 'matching/_keys.sql' import masked, summed %}
-- Drops covariates for good: cells that differ only in them become one.
SELECT {{ masked(mask, named=true) }}, {{ summed(['n1', 'n0', 'u1', 'u0'] if replace else ['n1', 'n0']) }}
FROM {{ cells }} AS cells
GROUP BY {{ range(1, mask.kept | length + 1) | join(', ') }}
