-- One unit and period that has several rows, if there is any.
SELECT flame_unit, flame_period, count(*) FROM {{ paths }} GROUP BY flame_unit, flame_period HAVING count(*) > 1 ORDER BY 1, 2 LIMIT 1
