{% from 'matching/_keys.sql' import round_masks %}
{% set block = 'block' if matches.in_blocks else '0' %}
{% set arms = ('control', 'treated') %}
{% macro drawn_toward(usual, squares, freedom) %}(coalesce({{ squares }}, 0) + {{ prior_freedom }} * {{ usual }}) / ({{ freedom }} + {{ prior_freedom }}){% endmacro %}
{# The standard error of the mean of one arm's main members, less the reweighted mean of all the other arm's. #}
{% macro std_error(main, other) %}
sqrt(({{ main }}_noise * {{ main }}_main_squared_weight{{ ' + %s * %s_main_cluster_squares' % (d.literal(cluster_variance), main) if cluster_variance }})
          / NULLIF({{ main }}_main_weight * {{ main }}_main_weight, 0)
      + ({{ other }}_noise * {{ other }}_squared_adjusted{{ ' + %s * %s_cluster_squares' % (d.literal(cluster_variance), other) if cluster_variance }})
          / ({{ other }}_weight * {{ other }}_weight))
{%- endmacro %}
{% macro corrected(value) %}{{ value if has_effects else 'CAST(NULL AS %s)' % d.double }}{% endmacro %}
-- Each group's effects, and the key that it matched on. The short names are part of the store's format.
WITH departures AS (
    -- How far each group's corrected effect is from the model's, and the variance of that.
    SELECT *, CASE WHEN modelled_effect IS NOT NULL THEN treated_mean_residual - control_mean_residual END AS departure,
           usual_treated_noise * (treated_squared_weight / (treated_weight * treated_weight))
         + usual_control_noise * (control_squared_weight / (control_weight * control_weight)) AS departure_noise
    FROM {{ sums }} AS sums
), random_effects AS {{ d.once }}(
    -- By the method of moments: the usual departure, and the variance of the departures beyond their noise.
    SELECT coalesce(sum(departure / departure_noise) / sum(1 / departure_noise), 0) AS usual_departure,
           greatest(0, (sum(departure * departure / departure_noise) - count(departure_noise) + 1) / sum(1 / departure_noise)
                       - power(sum(departure / departure_noise) / sum(1 / departure_noise), 2)) AS between_groups
    FROM departures
), by_block AS {{ d.once }}(
    -- Few units say little of their own noise, so a group's is drawn toward its block's, and that toward the table's.
    SELECT {{ block }} AS noise_block
{% for name in arms %}
         , {{ drawn_toward('min(usual_%s_noise)' % name, 'sum((%s_size - 1) * %s_residual_variance)' % (name, name), 'sum(greatest(%s_size - 1, 0))' % name) }} AS {{ name }}_block_noise
{% endfor %}
    FROM departures
    GROUP BY 1
{% if cluster_variance %}
), clusters AS (
    -- Where whole clusters are treated, their rows share some noise.
    SELECT grp
    {% for name in arms %}
         , sum(CASE WHEN arm = {{ loop.index0 }} THEN weight * weight END) AS {{ name }}_cluster_squares
         , sum(CASE WHEN arm = {{ loop.index0 }} THEN main_weight * main_weight END) AS {{ name }}_main_cluster_squares
    {% endfor %}
    FROM (
        SELECT members.grp, arm, sum({{ layout.weight_sql(d) }}) AS weight, sum(CASE WHEN is_main THEN {{ layout.weight_sql(d) }} ELSE 0 END) AS main_weight
        FROM {{ matches.members }} AS members
        JOIN {{ cells }} AS cells USING ({{ matches.member }})
        GROUP BY members.grp, arm, {{ layout.cluster.sql }}
    ) AS by_cluster
    GROUP BY grp
{% endif %}
), with_noise AS (
    SELECT *
{% for name in arms %}
         , {{ drawn_toward(name ~ '_block_noise', '(%s_size - 1) * %s_residual_variance' % (name, name), name ~ '_size - 1') }} AS {{ name }}_noise
{% endfor %}
    FROM departures
{% if cluster_variance %}
    JOIN clusters USING (grp)
{% endif %}
    JOIN by_block ON noise_block = {{ block }}
    CROSS JOIN random_effects
), smoothed AS (
    SELECT *, usual_departure + coalesce(between_groups / (between_groups + departure_noise) * (departure - usual_departure), 0) AS shrunk_departure
    FROM with_noise
), masks AS (
    -- The bits of each word that a round matched on.
{{ round_masks(masks, layout.words) }}
)
SELECT grp, round, first_unit, treated_size AS n1, control_size AS n0, treated_main_size AS main1, control_main_size AS main0,
       treated_main_weight AS att, control_main_weight AS atc,
       treated_mean + {{ d.literal(layout.centre) }} AS mean1, control_mean + {{ d.literal(layout.centre) }} AS mean0,
{% if matches.weighted %}
       cate, cate_se,
{% else %}
       treated_mean - control_mean AS cate,
       sqrt(treated_variance * treated_squared_weight / (treated_weight * treated_weight)
          + control_variance * control_squared_weight / (control_weight * control_weight)) AS cate_se,
{% endif %}
       power(sqrt(treated_variance) + sqrt(control_variance), 2) AS variance_bound,
       shrunk_departure, modelled_effect + shrunk_departure AS cate_smooth,
       -- Its main treated's mean outcome less their prediction without treatment, less the controls' reweighted mean
       -- residual. The effect on its main controls is the mirror image.
       {{ corrected('(treated_main_weighted_residual + treated_main_weighted_lift) / NULLIF(treated_main_weight, 0) - control_adjusted_residual / control_weight') }} AS effect_on_treated,
       {{ corrected(std_error('treated', 'control')) }} AS effect_on_treated_se,
       {{ corrected('treated_adjusted_residual / treated_weight - (control_main_weighted_residual - control_main_weighted_lift) / NULLIF(control_main_weight, 0)') }} AS effect_on_controls,
       {{ corrected(std_error('control', 'treated')) }} AS effect_on_controls_se
{% if layout.take_up %}
     , treated_take_up AS take_up1, control_take_up AS take_up0
{% endif %}
{% if matches.described %}
     , description
{% endif %}
{% for name in arms if matches.intervals == 'given' %}
     , {{ name }}_below, {{ name }}_above
{% endfor %}
{% for name in arms if matches.intervals == 'conservative' %}
    {% set margin = '%s * sqrt(2 * greatest(treated_variance, control_variance))' % d.literal(normal_quantile) %}
     , -{{ margin }} AS {{ name }}_below, {{ margin }} AS {{ name }}_above
{% endfor %}
{% for word in layout.words %}
     , {{ word }} & kept_{{ word }} AS {{ word }}, kept_{{ word }}
{% endfor %}
FROM smoothed
JOIN masks USING (round)
JOIN (SELECT unit, {{ layout.words | join(', ') }} FROM {{ cells }} AS cells) AS first_members ON first_members.unit = first_unit
