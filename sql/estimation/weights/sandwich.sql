-- The sums in the variance of each estimand's two means, and in its degrees of freedom.
WITH means AS (
    SELECT * FROM (VALUES
{% for row in means %}
        ({{ row | join(', ') }}){{ ',' if not loop.last }}
{% endfor %}
    ) AS listed (subgroup, estimand, targets_controls, targets_treated, target_weight, control_weight, treated_weight,
                 control_predicted, treated_predicted, control_residual, treated_residual, control_widening, treated_widening)
), shares AS (
    -- Each unit's share of the units that the estimand is about, and of its own arm's weight.
    SELECT subgroup, estimand, {{ cluster }} AS cluster_key,
           (arm * targets_treated * att + (1 - arm) * targets_controls * atc) / target_weight AS target_share,
           (1 - arm) * (targets_treated * balanced_att + targets_controls * balanced_atc) / control_weight AS control_share,
           arm * (targets_treated * balanced_att + targets_controls * balanced_atc) / treated_weight AS treated_share,
           mu0 - control_predicted AS control_prediction, (e - control_residual) * control_widening AS control_error,
           mu1 - treated_predicted AS treated_prediction, (e - treated_residual) * treated_widening AS treated_error
    FROM {{ rows }} AS units
    JOIN means USING (subgroup)
    WHERE status = 'matched'
), by_unit AS (
    SELECT subgroup, estimand, cluster_key, control_share, treated_share,
           target_share * control_prediction + control_share * control_error AS on_controls,
           target_share * treated_prediction + treated_share * treated_error AS on_treated
    FROM shares
), influence AS (
{% if clustered %}
    SELECT subgroup, estimand, sum(control_share) AS control_share, sum(treated_share) AS treated_share,
           sum(on_controls) AS on_controls, sum(on_treated) AS on_treated
    FROM by_unit
    GROUP BY subgroup, estimand, cluster_key
{% else %}
    SELECT * FROM by_unit
{% endif %}
), squared AS (
    SELECT *, on_treated - on_controls AS on_difference,
           control_share * control_share + treated_share * treated_share AS squared_share
    FROM influence
)
SELECT subgroup, estimand,
       sum(on_controls * on_controls), sum(on_treated * on_treated), sum(on_difference * on_difference),
       sum(squared_share), sum(squared_share * squared_share),
       count(*) FILTER (WHERE control_share > 0), count(*) FILTER (WHERE treated_share > 0)
FROM squared
GROUP BY subgroup, estimand
