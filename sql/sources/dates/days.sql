-- How many units have each index day.
SELECT index_day, count(*) FROM (SELECT {{ day }} AS index_day FROM {{ rows }} AS source) AS dated
WHERE index_day IS NOT NULL
GROUP BY index_day
ORDER BY index_day
