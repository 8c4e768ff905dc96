-- Units with their centred outcome (y), sampling weight (s), and modelled outcomes (mu0, mu1) and effect.
SELECT *, y - CASE WHEN arm = 1 THEN mu1 ELSE mu0 END AS e, {{ 'boosted_effect' if boosted else 'mu1 - mu0' }} AS modelled
FROM (
    SELECT units.*, {{ layout.y(d) }} AS y, {{ layout.s(d) }} AS s,
           draw < CASE WHEN arm = 1 THEN {{ holdout[1] }} ELSE {{ holdout[0] }} END AS held_out
{% for prediction in predictions %}
         , CASE WHEN arm IS NOT NULL THEN {{ prediction }}{{ ' + boosted%d' % loop.index0 if boosted }} END AS mu{{ loop.index0 }}
{% endfor %}
{% if boosted %}
         , boosted_effect
{% endif %}
    FROM {{ units }} AS units
{% if boosted %}
    LEFT JOIN {{ boosted }} AS boosted ON boosted.unit = units.unit
{% endif %}
) AS predicted
