-- A group's controls' mean change from the period before the start, beside one unit's own outcome.
WITH of_unit AS (
    SELECT flame_period, flame_outcome FROM {{ paths }} WHERE flame_unit = {{ person }} AND flame_outcome IS NOT NULL
), others AS (
    SELECT flame_period, count(*) AS controls, avg(flame_outcome) AS outcome, avg(flame_outcome - base) AS change
    FROM (SELECT start_person, base, treated_from FROM {{ units }} AS units WHERE {{ members }} AND arm = 0) AS members
    JOIN {{ paths }} AS paths ON flame_unit = start_person
    WHERE flame_outcome IS NOT NULL AND (treated_from IS NULL OR flame_period < treated_from)
    GROUP BY flame_period
)
SELECT of_unit.flame_period, flame_outcome, coalesce(controls, 0), outcome, change
FROM of_unit
LEFT JOIN others ON others.flame_period = of_unit.flame_period
ORDER BY of_unit.flame_period
