-- The stored table of the sets' members.
SELECT grp, nth, controls, units.unit{% for slot in ids %}, {{ slot.sql }}{% endfor +%}
{% if index %}
     , index_date, CASE WHEN nth > 0 THEN {{ index }} END AS censor_date
{% endif %}
FROM {{ members }} AS members
JOIN {{ units }} AS units ON units.unit = members.unit
