-- The units with their group on the covariates, or 0, and the bits of their --exact values.
SELECT units.*, coalesce(members.grp, 0) AS first_group
{% for word, bits in exact.kept.items() %}
     , units.{{ word }} & {{ bits }} AS shared_{{ word }}
{% endfor %}
FROM {{ units }} AS units
LEFT JOIN {{ earlier.members }} AS members USING ({{ earlier.on | join(', ') }})
