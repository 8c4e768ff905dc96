-- Each box as a group, with the ends of its units' intervals if those were subsampled.
SELECT boxes.grp, 0 AS round, description
{% if offsets %}
     , control_below, control_above, treated_below, treated_above
{% endif %}
FROM {{ boxes }} AS boxes
{% if offsets %}
JOIN {{ offsets }} AS offsets ON offsets.grp = boxes.grp
{% endif %}
