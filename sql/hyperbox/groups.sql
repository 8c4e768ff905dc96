SELECT boxes.grp, 0 AS round, description{{ ', below0, above0, below1, above1' if offsets }}
FROM {{ boxes }} AS boxes
{% if offsets %}
JOIN {{ offsets }} AS offsets ON offsets.grp = boxes.grp
{% endif %}
