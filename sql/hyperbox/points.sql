-- Numbers the blocks (a leaf of the partition within an --exact stratum) and the cells of equal points.
SELECT *, dense_rank() OVER (ORDER BY {{ (['leaf'] + stratum) | join(', ') }}) AS block,
          dense_rank() OVER (ORDER BY {{ (['leaf'] + stratum + columns) | join(', ') }}) AS cell
FROM (SELECT *, {{ leaf }} AS leaf FROM {{ points }} AS points) AS points
