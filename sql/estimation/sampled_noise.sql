-- The units that the outcome model was fitted on, whose noise also reaches the estimate through the model.
SELECT unit, arm, draw, att, atc, ate, reuse, residual, alone, noise
FROM {{ noise }} AS units
WHERE {{ sampled }}
