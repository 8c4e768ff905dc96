-- The stored table of the sets' members.
SELECT grp, nth, controls, units.unit{% for slot in layout.ids %}, {{ slot.sql }}{% endfor +%}
{% if index %}
     , index_date, CASE WHEN nth > 0 THEN {{ index }} END AS censor_date
{% elif layout.dating %}
     , units.index_date, {{ 'treated_later' if layout.treated_later else 'NULLIF(units.index_date, units.index_date)' }} AS censor_date
{% endif %}
FROM {{ members }} AS members
JOIN {{ units }} AS units ON units.unit = members.unit
