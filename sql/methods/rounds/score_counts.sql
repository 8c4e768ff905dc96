-- The units that each round on the scores newly matched.
SELECT round, CAST(sum(treated) AS BIGINT), CAST(sum(controls) AS BIGINT) FROM {{ found }} AS found GROUP BY round
