-- The stored group table, whose short names are part of the store's format. The values matched on are read from one
-- member; a dropped covariate is NULL. NULLIF, unlike CASE, keeps a decimal's precision.
SELECT grp, round, treated_size AS n1, control_size AS n0, treated_main_size AS main1, control_main_size AS main0,
       treated_mean_residual AS e1, control_mean_residual AS e0,
       treated_mean + {{ d.literal(layout.centre) }} AS mean1, control_mean + {{ d.literal(layout.centre) }} AS mean0,
       cate, cate_se,
       power(sqrt(treated_variance) + sqrt(control_variance), 2) AS variance_bound,
       group_modelled_effect + shrunk_departure AS cate_smooth
{% if matches.described %}
     , description
{% endif %}
{% for field in layout.covariates %}
    {% set is_dropped = d.lookup(dropped_in[field.name], 'round') ~ ' = 1' %}
    {% if field.binned or (layout.imputed and field.has_missing) %}
     , CASE WHEN NOT ({{ is_dropped }}) THEN CASE {{ field.code_sql }}
        {% for label in field.labels %}
           WHEN {{ loop.index0 }} THEN {{ d.literal(label) }}
        {% endfor %}
       END END AS {{ field.slot.sql }}
    {% else %}
     , NULLIF({{ field.slot.sql }}, CASE WHEN {{ is_dropped }} THEN {{ field.slot.sql }} END) AS {{ field.slot.sql }}
    {% endif %}
{% endfor %}
FROM {{ stats }} AS stats
JOIN {{ units }} AS units ON units.unit = stats.first_unit
