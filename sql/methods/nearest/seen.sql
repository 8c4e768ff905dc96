-- The treated who found a control that met every condition, whether or not it was free.
SELECT unit FROM {{ seekers }} AS seekers WHERE has_seen_one
{% if before %}
UNION
SELECT unit FROM {{ before }}
{% endif %}
