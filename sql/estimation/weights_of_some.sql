-- The arm and the weights of those sampled units that took part.
SELECT unit, arm, CAST({{ weight }} AS {{ d.double }}) AS weight, {{ sampling_weight }} AS sampling_weight
FROM {{ units }} AS units
JOIN {{ sampled }} AS sampled USING (unit)
WHERE status IN ('matched', 'unmatched')
ORDER BY unit
