-- The predictions as users see them.
SELECT {% for slot in shown %}{{ slot.sql }} AS {{ d.quote(slot.name) }}, {% endfor %}flame_cate, flame_prognosis
{% if run %}
     , CAST({{ d.literal(run) }} AS {{ d.text }}) AS flame_run
{% endif %}
FROM {{ rows }} AS predicted
{% if ordered %}
ORDER BY predicted.unit
{% endif %}
