{% from 'matching/_keys.sql' import masked, summed %}
-- Drops covariates for good: cells that differ only in them become one.
SELECT {{ masked(mask, named=true) }}, {{ summed(counts) }}
FROM {{ cells }} AS cells
GROUP BY {{ range(1, mask.kept | length + 1) | join(', ') }}
