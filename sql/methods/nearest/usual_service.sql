-- For how long a control is eligible, on average, between the first and the last date of treatment.
SELECT avg(greatest(least(closes, {{ last }}) - greatest(opens, {{ first }}), 0))
FROM {{ space.points }} AS points
WHERE {{ space.can_serve }}
