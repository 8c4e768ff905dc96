-- Each finished round adds a row to this table, for --resume.
SELECT 0 AS round, CAST('' AS {{ d.text }}) AS dropped, CAST(0 AS BIGINT) AS treated, CAST(0 AS BIGINT) AS control LIMIT 0
