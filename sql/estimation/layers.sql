{% macro of_layer(part) %}CASE layers.layer{% for layer in layers %} WHEN {{ loop.index0 }} THEN {{ layer[part] }}{% endfor %} END{% endmacro %}
-- Each unit once for every outcome that it has, so that one scan serves them all.
WITH layered AS (
    SELECT {{ columns | join(', ') }}, layers.layer, att, atc, {{ kind }}att AS used_att, {{ kind }}atc AS used_atc,
           {{ of_layer('outcome') }} AS layer_outcome,
           {{ of_layer('mu0') }} AS layer_mu0,
           {{ of_layer('mu1') }} AS layer_mu1,
           {{ of_layer('comparison_factor') }} AS comparison_factor
    FROM {{ rows }} AS units
    CROSS JOIN (VALUES {% for layer in layers %}({{ loop.index0 }}){{ ', ' if not loop.last }}{% endfor %}) AS layers (layer)
)
SELECT {{ columns | join(', ') }}, layer, layer_outcome, layer_mu0 AS mu0, layer_mu1 AS mu1, att, atc,
       CASE WHEN arm = 1 THEN used_att ELSE used_att * comparison_factor END AS balanced_att,
       CASE WHEN arm = 0 THEN used_atc ELSE used_atc * comparison_factor END AS balanced_atc
FROM layered
WHERE layer_outcome IS NOT NULL
