-- How many clusters the controls are in.
SELECT count(DISTINCT fold) FROM {{ members }} AS members WHERE arm = 0
