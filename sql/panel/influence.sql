{% set cell = ['subgroup', 'start_period', 'since'] %}
{% macro fitted(prefix) %}(level + on_prognosis * {{ prefix }}prognosis + on_log_odds * {{ prefix }}log_odds){% endmacro %}
-- Each cluster's part in each estimate, summed up for its variance. A large stratum's own mean is no noise.
WITH fits AS (
    SELECT {{ (cell + strata) | join(', ') }}, on_prognosis, on_log_odds, scaling * factor AS factor,
           scaling * factor_by_prognosis AS factor_by_prognosis, scaling * factor_by_log_odds AS factor_by_log_odds, inflation,
           level + CASE WHEN effective >= {{ large }} THEN mean_change - {{ fitted('mean_') }} ELSE 0 END AS level
    FROM {{ sums }} AS sums
    JOIN {{ fits }} AS fits USING ({{ cell | join(', ') }})
), parts AS (
    SELECT subgroup, cluster_key, start_period, since, arm * weight AS treated, (1 - arm) * weight AS control,
           weight * (change - {{ fitted('') }})
         * CASE WHEN arm = 1 THEN 1 ELSE -inflation * (factor + factor_by_prognosis * prognosis + factor_by_log_odds * log_odds) END AS part
    FROM {{ changes }} AS changes
    JOIN fits USING ({{ (cell + strata) | join(', ') }})
), by_cluster AS (
    SELECT subgroup, cluster_key, {{ target }} AS target, sum(part) AS part, sum(treated) AS treated, sum(control) AS control
    FROM parts
    WHERE {{ where }}
    GROUP BY subgroup, cluster_key, {{ target }}
){% if with_all %}, with_all AS (
    SELECT * FROM by_cluster
    UNION ALL
    SELECT subgroup, cluster_key, {{ with_all }}, sum(part), sum(treated), sum(control)
    FROM by_cluster
    GROUP BY subgroup, cluster_key, {{ with_all }}
){% endif +%}
SELECT subgroup, target, sum(part * part), sum(part * treated), sum(treated * treated), sum(power(treated, 4)),
       count(CASE WHEN treated > 0 THEN 1 END), count(CASE WHEN control > 0 THEN 1 END), sum(control), sum(control * control)
FROM {{ 'with_all' if with_all else 'by_cluster' }}
GROUP BY subgroup, target
