{% set cell = ['subgroup', 'start_period', 'since'] %}
{% macro fitted(prefix) %}(level + on_prognosis * {{ prefix }}prognosis + on_log_odds * {{ prefix }}log_odds){% endmacro %}
-- Each change less its fitted value, with its weight, once for every effect that it is part of. Each effect is a
-- subgroup to `cluster_influences`. A large stratum's own mean is no noise.
WITH fits AS (
    SELECT {{ (cell + strata) | join(', ') }}, on_prognosis, on_log_odds, scaling * factor AS factor,
           scaling * factor_by_prognosis AS factor_by_prognosis, scaling * factor_by_log_odds AS factor_by_log_odds, inflation,
           level + CASE WHEN effective >= {{ large }} THEN mean_change - {{ fitted('mean_') }} ELSE 0 END AS level
    FROM {{ sums }} AS sums
    JOIN {{ fits }} AS fits USING ({{ cell | join(', ') }})
), residuals AS (
    SELECT subgroup, cluster_key, start_period, since, arm, arm * weight AS target,
           (1 - arm) * weight * (factor + factor_by_prognosis * prognosis + factor_by_log_odds * log_odds) AS comparison,
           (change - {{ fitted('') }}) * CASE WHEN arm = 1 THEN 1 ELSE inflation{{ ' * reach' if in_ratios }} END AS residual
    FROM {{ changes }} AS changes
    JOIN fits USING ({{ (cell + strata) | join(', ') }})
), numbered AS (
    SELECT *, CASE WHEN kind = 2 THEN {{ numbers.period_zero }} + since
                   WHEN kind = 1 AND since >= 0 THEN {{ numbers.first_start }} + start_period
                   WHEN kind = 0 AND since >= 0 THEN {{ numbers.after }}
                   WHEN kind = 0 AND {{ window.in_trend_check_sql }} THEN {{ numbers.before }} END AS effect
    FROM residuals
    CROSS JOIN (VALUES (0){{ ', (1), (2)' if is_overall }}) AS kinds (kind)
)
SELECT subgroup * {{ numbers['count'] }} + effect AS subgroup, cluster_key, arm, target, comparison, residual, 0 AS mu0, 0 AS mu1
FROM numbered
WHERE effect IS NOT NULL
