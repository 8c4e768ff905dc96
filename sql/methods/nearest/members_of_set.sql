-- The units in one set.
SELECT unit
FROM {{ sets }}
WHERE {{ is_set }}
