-- The members of the sets as users see them.
SELECT grp AS flame_group,
{% for slot in layout.ids %}
       {{ slot.sql }} AS {{ d.quote(slot.name) }},
{% else %}
       {{ layout.dating.person_sql if layout.dating else 'unit' }} AS flame_row,
{% endfor %}
       CASE WHEN nth = 0 THEN 'treated' ELSE 'control' END AS flame_role,
       {{ 'index_date' if layout.index_date else 'CAST(NULL AS DATE)' }} AS flame_index_date,
       {{ 'censor_date' if layout.index_date else 'CAST(NULL AS DATE)' }} AS flame_censor_date,
       CAST(nth AS BIGINT) AS flame_order,
       CASE WHEN nth = 0 THEN 1 ELSE {{ d.literal(1.0) }} / controls END AS flame_weight
FROM {{ source }} AS members
{% if ordered %}
ORDER BY members.grp, members.nth
{% endif %}
