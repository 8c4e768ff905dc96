-- The units that the outcome model was fitted on. A cluster goes by its first sampled unit, its anchor.
SELECT unit, arm, draw, subgroup, att, atc, ate, e,
       {{ 'min(unit) OVER (PARTITION BY %s)' % cluster.sql if cluster else 'unit' }} AS anchor
FROM {{ rows }} AS units
WHERE {{ sampled }}
