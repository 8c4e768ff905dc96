-- The pairs after a sweep: the contested sets as they now are, and the others as they were.
SELECT treated, control, moment FROM {{ contested_pairs }} AS pairs
UNION ALL
SELECT treated, control, moment FROM {{ before }} AS earlier
WHERE NOT EXISTS (SELECT 1 FROM {{ sets }} AS sets WHERE sets.treated = earlier.treated)
