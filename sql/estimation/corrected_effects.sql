{% macro drawn_toward(usual, squares, freedom) %}(coalesce({{ squares }}, 0) + {{ prior_freedom }} * {{ usual }}) / ({{ freedom }} + {{ prior_freedom }}){% endmacro %}
{# The variance of the mean of one arm's main members, less the reweighted mean of all the other arm's. #}
{% macro variance(main, other) %}
({{ main }}_noise * {{ main }}_main_squared_weight + {{ d.literal(cluster_variance) }} * {{ main }}_squared_main_clusters)
              / NULLIF({{ main }}_main_total * {{ main }}_main_total, 0)
          + ({{ other }}_noise * {{ other }}_squared_balanced_weight + {{ d.literal(cluster_variance) }} * {{ other }}_squared_clusters)
              / ({{ other }}_weight * {{ other }}_weight)
{%- endmacro %}
{% set block = 'block' if matches.in_blocks else '0' %}
-- Each group's corrected effect on its main treated: their mean outcome less their predicted outcome without
-- treatment, less the controls' reweighted mean residual. The effect on its main controls is the mirror image.
WITH by_block AS (
    -- Few units say little of their own noise, so a group's is drawn toward its block's, and that toward the table's.
    SELECT {{ block }} AS noise_block
{% for name in ('control', 'treated') %}
         , {{ drawn_toward(d.literal(noise[loop.index0]), 'sum((%s_size - 1) * %s_residual_variance)' % (name, name), 'sum(%s_size - 1)' % name) }} AS {{ name }}_block_noise
{% endfor %}
    FROM {{ stats }} AS stats
    GROUP BY 1
), with_noise AS (
    SELECT *
{% for name in ('control', 'treated') %}
         , {{ drawn_toward(name ~ '_block_noise', '(%s_size - 1) * %s_residual_variance' % (name, name), name ~ '_size - 1') }} AS {{ name }}_noise
{% endfor %}
    FROM {{ stats }} AS stats
    JOIN {{ sums }} AS sums USING (grp)
    JOIN by_block ON noise_block = {{ block }}
)
SELECT *,
       treated_beyond_other_arm / treated_main_total - control_balanced_residual / control_weight AS effect_on_treated,
       sqrt({{ variance('treated', 'control') }}) AS effect_on_treated_se,
       treated_balanced_residual / treated_weight - control_beyond_other_arm / control_main_total AS effect_on_controls,
       sqrt({{ variance('control', 'treated') }}) AS effect_on_controls_se
FROM with_noise
