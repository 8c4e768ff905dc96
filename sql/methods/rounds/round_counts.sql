-- The controls and the treated that each round matched.
SELECT round, CAST(sum(matched_controls) AS BIGINT), CAST(sum(matched_treated) AS BIGINT) FROM {{ groups }} AS found GROUP BY round
