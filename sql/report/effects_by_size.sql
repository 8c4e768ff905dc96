-- However many groups there are, they fall in a few thousand squares of size and effect.
SELECT count(*) AS found, avg(CAST(n1 + n0 AS {{ d.double }})) AS size, avg(cate) AS effect
FROM {{ table }}
WHERE cate IS NOT NULL
GROUP BY floor(ln(n1 + n0 + 0.01) * {{ d.literal(per_log) }}),
         floor(greatest(-1, least({{ steps }}, (cate - {{ d.literal(low) }}) / {{ d.literal(width) }})))
