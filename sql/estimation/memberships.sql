-- Each unit once for every group that it is in.
SELECT grp, is_main, unit, arm, outcome, residual, sampling_weight, modelled_effect,
       treated_prediction - control_prediction AS predicted_difference
FROM {{ scored }} AS units
JOIN {{ matches.members }} AS members USING ({{ matches.on | join(', ') }})
WHERE arm IS NOT NULL AND NOT held_out
