-- Each arm's shortest and longest time, how many times are negative, and how many end before their entry.
SELECT arm, min(lasted), max(lasted), count(CASE WHEN lasted < 0 THEN 1 END), count(CASE WHEN entered > lasted THEN 1 END)
FROM (SELECT {{ arm }} AS arm, {{ time }} AS lasted, {{ entry }} AS entered FROM {{ rows }} AS units WHERE {{ event }} IS NOT NULL) AS timed
WHERE arm IS NOT NULL AND lasted IS NOT NULL
GROUP BY arm
