{% from 'matching/_keys.sql' import masked, complete, summed %}
-- The groups on some covariates: keys that hold both arms, lack no value, and match someone new.
SELECT {{ masked(mask, named=true) }}, {{ summed(unmatched) }}
FROM {{ cells }} AS cells
WHERE {{ complete(mask) }}
GROUP BY {{ range(1, mask.kept | length + 1) | join(', ') }}
HAVING sum(cells.treated) > 0 AND sum(cells.controls) > 0 AND sum(cells.{{ unmatched | join(' + cells.') }}) > 0
