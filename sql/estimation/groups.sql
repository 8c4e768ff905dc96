{% from 'matching/_keys.sql' import round_masks %}
-- The stored group table, whose short names are part of the store's format. The values matched on are read from one
-- member: its key, and any column that the key cannot give back. A dropped covariate is NULL.
WITH masks AS (
    -- The bits of each word that a round matched on.
{{ round_masks(masks, layout.words) }}
), members AS (
    SELECT unit, {{ layout.words | join(', ') }}{% for field in layout.covariates if not (field.decoded_as or layout.shows_label(field)) %}, {{ field.slot.sql }}{% endfor +%}
    FROM {{ units }} AS units
)
SELECT grp, round, treated_size AS n1, control_size AS n0, treated_main_size AS main1, control_main_size AS main0,
       treated_mean_residual AS e1, control_mean_residual AS e0,
       treated_mean + {{ d.literal(layout.centre) }} AS mean1, control_mean + {{ d.literal(layout.centre) }} AS mean0,
       cate, cate_se,
       power(sqrt(treated_variance) + sqrt(control_variance), 2) AS variance_bound,
       group_modelled_effect + shrunk_departure AS cate_smooth,
       treated_main_total AS att, control_main_total AS atc
{% for column in ('effect_on_treated', 'effect_on_treated_se', 'effect_on_controls', 'effect_on_controls_se') %}
     , {{ column if has_effects else 'CAST(NULL AS %s)' % d.double }} AS {{ column }}
{% endfor %}
{% if matches.described %}
     , description
{% endif %}
{% for word in layout.words %}
     , {{ word }} & kept_{{ word }} AS {{ word }}, kept_{{ word }}
{% endfor %}
{% for field in layout.covariates if not (field.decoded_as or layout.shows_label(field)) %}
     {# NULLIF, unlike CASE, keeps a decimal's precision. #}
     , NULLIF({{ field.slot.sql }}, CASE WHEN NOT {{ field.is_kept_sql }} THEN {{ field.slot.sql }} END) AS {{ field.slot.sql }}
{% endfor %}
FROM {{ stats }} AS stats
JOIN masks USING (round)
JOIN members ON members.unit = stats.first_unit
