-- Without replacement, a unit is only in the first group that it meets, so each group has a place for each arm.
SELECT CAST(2 * grp + arm AS {{ place_type }}) AS place, grp, TRUE AS is_main
FROM {{ groups }} AS found
CROSS JOIN (VALUES (0), (1)) AS arms (arm)
