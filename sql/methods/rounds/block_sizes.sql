-- The units in each block.
SELECT score_key, CAST(sum(unmatched_treated + unmatched_controls) AS BIGINT) FROM {{ cells }} AS cells GROUP BY score_key
