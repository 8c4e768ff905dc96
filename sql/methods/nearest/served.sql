-- How many of the treated have a control.
SELECT count(DISTINCT treated) FROM {{ held }} AS held
