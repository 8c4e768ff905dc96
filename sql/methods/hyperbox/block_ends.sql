-- Divides the blocks into runs of about {{ every }} cells, and gives each run's last block.
SELECT first_cell - first_cell % {{ every }}, max(block)
FROM (SELECT block, min(cell) AS first_cell FROM {{ points }} GROUP BY block) AS blocks
GROUP BY 1
ORDER BY 2
