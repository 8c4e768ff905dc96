-- For each period, the mean change from the one before, among the untreated units that have both.
SELECT later.flame_period, avg(later.flame_outcome - earlier.flame_outcome)
FROM {{ paths }} AS later
JOIN {{ paths }} AS earlier ON earlier.flame_unit = later.flame_unit AND earlier.flame_period = later.flame_period - 1
JOIN {{ people }} AS people ON person = later.flame_unit
WHERE start_period IS NULL OR later.flame_period < start_period - {{ anticipation }}
GROUP BY later.flame_period
