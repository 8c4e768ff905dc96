-- Each matched unit's influence on each estimand's mean outcome without treatment and with it.
WITH means AS (
    SELECT * FROM (VALUES
{% for row in means %}
        ({{ row.values() | join(', ') }}){{ ',' if not loop.last }}
{% endfor %}
    ) AS listed ({{ means[0] | join(', ') }})
), shares AS (
    -- Each unit's share of the units that the estimand is about, and of its own arm's weight.
    SELECT subgroup, estimand, {{ cluster }} AS cluster_key,
           (arm * targets_treated * att + (1 - arm) * targets_controls * atc) / target_weight AS target_share,
           (1 - arm) * (targets_treated * {{ kind }}att + targets_controls * {{ kind }}atc) / control_weight AS control_share,
           arm * (targets_treated * {{ kind }}att + targets_controls * {{ kind }}atc) / treated_weight AS treated_share,
           control_prediction - control_predicted AS control_deviation, (residual - control_residual) * control_inflation AS control_error,
           treated_prediction - treated_predicted AS treated_deviation, (residual - treated_residual) * treated_inflation AS treated_error
    FROM {{ rows }} AS units
    JOIN means USING (subgroup)
    WHERE status = 'matched'
)
SELECT subgroup, estimand, cluster_key, control_share, treated_share,
       target_share * control_deviation + control_share * control_error AS on_controls,
       target_share * treated_deviation + treated_share * treated_error AS on_treated
FROM shares
