-- The units that the outcome model was fitted on. A cluster goes by its first sampled unit, its anchor.
SELECT unit, arm, draw, subgroup, att, atc, ate, residual, min(unit) OVER (PARTITION BY {{ cluster }}) AS anchor
FROM {{ rows }} AS units
WHERE {{ sampled }}
