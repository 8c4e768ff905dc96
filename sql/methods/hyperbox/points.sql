-- Numbers the blocks (a leaf of a partition within an --exact stratum) and the cells of equal points.
-- A unit can be a member in every partition, and gets its own box in that of its fold.
WITH folded AS (
    SELECT * FROM {{ points }} AS points
),
partitioned AS (
{% for leaf, folds in partitions %}
    {{ 'UNION ALL' if not loop.first }}
    SELECT *, {{ leaf }} AS leaf, own_fold IN ({{ folds | join(', ') }}) AS is_owner FROM folded
{% endfor %}
)
SELECT *, dense_rank() OVER (ORDER BY {{ (['leaf'] + stratum) | join(', ') }}) AS block,
          dense_rank() OVER (ORDER BY {{ (['leaf'] + stratum + columns) | join(', ') }}) AS cell
FROM partitioned
