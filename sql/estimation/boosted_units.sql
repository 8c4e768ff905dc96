-- The units with the boosted trees' part of each prediction.
SELECT units.*, boosted0, boosted1, boosted_effect
FROM {{ units }} AS units
LEFT JOIN {{ boosted }} AS boosted ON boosted.unit = units.unit
