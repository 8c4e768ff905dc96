-- How many sets have each number of controls.
SELECT controls, count(*) FROM {{ sets }} AS sets GROUP BY controls
