-- The stored group table. The values matched on are read from one member; a dropped covariate is NULL.
-- NULLIF, unlike CASE, keeps a decimal's precision.
SELECT
    grp, round, n1, n0, main1, main0, e1, e0,
    y1 + {{ d.literal(layout.centre) }} AS mean1, y0 + {{ d.literal(layout.centre) }} AS mean0,
    cate, cate_se,
    power(sqrt(y_variance1) + sqrt(y_variance0), 2) AS variance_bound,
    modelled + believed AS cate_smooth{{ ', description' if matches.described }}
{% for field in layout.covariates %}
    {% set dropped = d.lookup(dropped_in[field.name], 'round') ~ ' = 1' %}
    {% if field.binned or (layout.imputed and field.has_missing) %}
    , CASE WHEN NOT ({{ dropped }}) THEN CASE {{ field.code_sql }}{% for label in field.labels %} WHEN {{ loop.index0 }} THEN {{ d.literal(label) }}{% endfor %} END END AS {{ field.slot.sql }}
    {% else %}
    , NULLIF({{ field.slot.sql }}, CASE WHEN {{ dropped }} THEN {{ field.slot.sql }} END) AS {{ field.slot.sql }}
    {% endif %}
{% endfor %}
FROM {{ stats }} AS stats
JOIN {{ units }} AS units ON units.unit = stats.first_unit
