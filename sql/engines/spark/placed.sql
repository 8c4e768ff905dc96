-- Each row's partition and its place there, as one number. A sort puts the partitions in order too.
SELECT monotonically_increasing_id() + 1 AS {{ column }}, *
FROM (SELECT * FROM {{ rows }} AS unnumbered{{ ' ORDER BY ' ~ order | join(' NULLS LAST, ') if order }}) AS sorted
