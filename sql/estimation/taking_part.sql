-- The units that took part in the matching, matched or not.
SELECT *, {{ subgroup }} AS subgroup, {{ layout.weight_sql(d) }} AS sampling_weight
FROM {{ units }} AS units
WHERE status IN ('matched', 'unmatched')
