{% from 'store/_figures.sql' import in_own_units, of_outcome, agrees_on with context %}
-- The unit table as users see it.
SELECT
{% if not layout.ids %}
    {{ layout.row_number.sql }} AS flame_row,
{% endif %}
{% for slot in layout.slots %}
    {{ layout.read(d, slot).sql }} AS {{ d.quote(slot.name) }},
{% endfor %}
    status AS flame_status, round AS flame_round, grp AS flame_group,
    {{ of_outcome('cate') }} AS flame_cate, {{ of_outcome('cate_smooth') }} AS flame_cate_smooth,
    att AS flame_weight_att, att + atc AS flame_weight_ate, atc AS flame_weight_atc
{% if manifest.dimensions %}
    , CASE WHEN cate_low < cate_high THEN {{ in_own_units('cate_low') }} END AS flame_cate_low
    , CASE WHEN cate_low < cate_high THEN {{ in_own_units('cate_high') }} END AS flame_cate_high
{% endif %}
    , {{ manifest.balanced_sql(d, 'att') }} AS flame_balanced_att
    , {{ manifest.balanced_sql(d, 'att') }} + {{ manifest.balanced_sql(d, 'atc') }} AS flame_balanced_ate
    , {{ manifest.balanced_sql(d, 'atc') }} AS flame_balanced_atc
{% if manifest.has_scores %}
    , CASE WHEN log_odds < -500 THEN 0 WHEN log_odds > 500 THEN 1 ELSE 1 / (1 + exp(-log_odds)) END AS flame_propensity
    , {{ of_outcome('prognosis + ' ~ d.literal(layout.centre)) }} AS flame_prognosis
{% else %}
    , CAST(NULL AS {{ d.double }}) AS flame_propensity, CAST(NULL AS {{ d.double }}) AS flame_prognosis
{% endif %}
    , {{ 'CASE WHEN arm IS NOT NULL THEN score_key >= 0 END' if manifest.has_score_key else 'CAST(NULL AS BOOLEAN)' }} AS flame_overlap
{% if layout.risk_sets %}
    , index_date AS flame_index_date
{% endif %}
    , {{ agrees_on() }} AS flame_agrees_on
    , {{ 'CAST(NULLIF(score_key, -1) AS INTEGER)' if manifest.has_score_key else 'CAST(NULL AS INTEGER)' }} AS flame_block
{% for name, column in (('untreated', 'mu0'), ('treated', 'mu1')) %}
    , {{ in_own_units(column ~ ' + ' ~ d.literal(layout.centre)) if layout.outcome and manifest.is_modelled else 'CAST(NULL AS %s)' % d.double }} AS flame_predicted_{{ name }}
{% endfor %}
{% if layout.dating and layout.dating.measures %}
    , {{ in_own_units('habit') if manifest.storage.habit else d.literal(0.0) }} AS flame_habit
{% endif %}
FROM {{ source }} AS units
{% if where or layout.risk_sets %}
WHERE {{ where or 'person = unit' }}
{% endif %}
{% if ordered %}
ORDER BY {% for slot in layout.ids %}units.{{ slot.sql }}, {% endfor %}units.unit
{% endif %}
