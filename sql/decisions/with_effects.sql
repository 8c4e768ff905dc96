-- The new rows with their predictions.
SELECT source.*, effect AS flame_cate, prognosis AS flame_prognosis
FROM {{ rows }} AS source
JOIN {{ scores }} AS scores ON scores.unit = source.unit
