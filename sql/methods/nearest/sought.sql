-- The seekers after a round. One that found too few looks wider, until it has seen its whole reach.
WITH offered AS (
    SELECT treated AS unit, count(CASE WHEN is_open THEN 1 END) AS offers FROM {{ offers }} AS offers GROUP BY treated
), counted AS (
    SELECT treated AS unit, count(*) AS now_holds FROM {{ held }} AS held GROUP BY treated
), judged AS (
    SELECT *, is_active AND holds + coalesce(offers, 0) < {{ wanted }} AS is_short, span = reach_to - reach_from AS is_whole
    FROM {{ windows }} AS windows
    LEFT JOIN offered USING (unit)
    LEFT JOIN counted USING (unit)
)
SELECT {{ columns | join(', ') }}, reach_from, reach_to, centre, coalesce(now_holds, 0) AS holds,
       widenings + CASE WHEN is_short AND NOT is_whole THEN 1 ELSE 0 END AS widenings,
       misses + CASE WHEN is_short AND is_whole THEN 1 ELSE 0 END AS misses,
       has_seen_all OR (is_short AND is_whole AND tries = span) AS has_seen_all,
       has_seen_one OR offers IS NOT NULL AS has_seen_one
FROM judged
