-- The pairs of some sets.
SELECT treated, control, moment FROM {{ held }} AS held JOIN {{ sets }} AS sets USING (treated)
