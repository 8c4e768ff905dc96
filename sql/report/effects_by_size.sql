-- However many groups there are, they fall in a few thousand squares of size and effect.
WITH sized AS (
    SELECT {{ size }} AS members, {{ effect }} AS cate FROM {{ table }} WHERE {{ effect }} IS NOT NULL
)
SELECT count(*) AS found, avg(CAST(members AS {{ d.double }})) AS size, avg(cate) AS effect
FROM sized
GROUP BY floor(ln(members + 0.01) * {{ d.literal(per_log) }}),
         floor(greatest(-1, least({{ steps }}, (cate - {{ d.literal(low) }}) / {{ d.literal(width) }})))
ORDER BY 2, 3
