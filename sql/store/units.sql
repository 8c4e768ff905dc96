-- The unit table as users see it.
SELECT
{% if not layout.ids %}
    unit AS flame_row,
{% endif %}
{% for slot in layout.slots %}
    {{ slot.sql }} AS {{ d.quote(slot.name) }},
{% endfor %}
    status AS flame_status, round AS flame_round, grp AS flame_group,
    cate AS flame_cate, cate_smooth AS flame_cate_smooth,
    att AS flame_weight_att, att + atc AS flame_weight_ate, atc AS flame_weight_atc
{% if manifest.dimensions %}
    , cate_low AS flame_cate_low, cate_high AS flame_cate_high
{% endif %}
FROM {{ source }} AS units
{% if where %}
WHERE {{ where }}
{% endif %}
{% if ordered %}
ORDER BY {% for slot in layout.ids %}units.{{ slot.sql }}{{ ', ' if not loop.last }}{% else %}units.unit{% endfor +%}
{% endif %}
