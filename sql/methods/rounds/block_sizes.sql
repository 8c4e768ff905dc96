-- The units in each block.
SELECT score_key, count(*) FROM {{ units }} AS units WHERE score_key >= 0 GROUP BY score_key
