SELECT CAST(0 AS BIGINT) AS treated, CAST(0 AS BIGINT) AS control, CAST(0 AS {{ d.double }}) AS moment LIMIT 0
