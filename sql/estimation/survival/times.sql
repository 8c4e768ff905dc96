-- Each arm's shortest and longest time, and how many times are negative.
SELECT arm, min(lasted), max(lasted), count(CASE WHEN lasted < 0 THEN 1 END)
FROM (SELECT {{ arm }} AS arm, {{ time }} AS lasted FROM {{ rows }} AS units WHERE {{ event }} IS NOT NULL) AS timed
WHERE arm IS NOT NULL AND lasted IS NOT NULL
GROUP BY arm
