-- The treated who want more controls, with how many each holds.
SELECT treated.*, coalesce(holds, 0) AS holds
FROM {{ treated }} AS treated
LEFT JOIN (SELECT treated, count(*) AS holds FROM {{ held }} AS held GROUP BY treated) AS held ON held.treated = treated.unit
WHERE coalesce(holds, 0) < {{ wanted }}
