-- Each unit's corrected matched difference, and an estimate of its outcome's variance: from the
-- others of its arm in its main group or, if it is alone there, from the model's residual. With no model, the
-- variance within other groups stands in.
WITH main_groups AS (
    SELECT grp, n1 AS treated_size, n0 AS control_size, e1 AS treated_mean_residual, e0 AS control_mean_residual
    FROM {{ groups }}
), placed AS (
    SELECT unit, arm, draw, att, atc, ate, reuse, residual,
           CASE WHEN arm = 1 THEN outcome - control_prediction - control_mean_residual
                ELSE treated_prediction + treated_mean_residual - outcome END AS difference,
           CASE WHEN arm = 1 THEN treated_size ELSE control_size END AS peers,
           residual - CASE WHEN arm = 1 THEN treated_mean_residual ELSE control_mean_residual END AS beyond_peers
    FROM {{ rows }} AS units
    LEFT JOIN main_groups USING (grp)
)
SELECT unit, arm, draw, att, atc, ate, reuse, residual, difference,
       CASE WHEN arm = 1 THEN att ELSE atc END AS target_weight,
       CASE WHEN peers > 1 THEN 0 ELSE 1 END AS alone,
       CASE WHEN peers > 1 THEN beyond_peers * beyond_peers * peers / (peers - 1)
{% if lone_noise %}
            WHEN arm = 1 THEN {{ d.literal(lone_noise.treated) }} ELSE {{ d.literal(lone_noise.control) }} END AS noise
{% else %}
            ELSE residual * residual END AS noise
{% endif %}
FROM placed
