-- Up to {{ most }} outcomes from each arm of a few boxes, for subsampling.
SELECT grp, arm, outcome, size
FROM (
    SELECT grp, arm, outcome, count(*) OVER (PARTITION BY grp, arm) AS size,
           row_number() OVER (PARTITION BY grp, arm ORDER BY draw) AS place
    FROM {{ members }} AS members
    JOIN {{ points }} AS points ON points.unit = members.unit AND points.is_owner
    WHERE grp BETWEEN {{ first }} AND {{ last }}
) AS ranked
WHERE place <= {{ most }}
ORDER BY grp, arm, place
