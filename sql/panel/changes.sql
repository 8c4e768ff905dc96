-- Each member's change from the period before the start, in every period in which it counts.
SELECT members.*, flame_period - start_period AS since, flame_outcome - base AS change
FROM {{ members }} AS members
JOIN {{ paths }} AS paths ON flame_unit = start_person
WHERE flame_period BETWEEN start_period - {{ before }} AND counts_until
  AND flame_period <> start_period - 1 AND flame_outcome IS NOT NULL
