-- The sums in the variance of Abadie and Imbens. Within a cell only the residual varies, by its `spread`.
WITH placed AS (
    SELECT arm, {{ cells.size }} AS size, target, matching, reuse, residual,
           greatest({{ cells.mean_of('residual', 'residual') }} - residual * residual, 0) AS spread,
           -- A unit's corrected difference from the other arm of its main group.
           mu1 - mu0 + CASE WHEN arm = 1 THEN residual - control_mean_residual ELSE treated_mean_residual - residual END AS difference,
           CASE WHEN arm = 1 THEN treated_size ELSE control_size END AS peers,
           residual - CASE WHEN arm = 1 THEN treated_mean_residual ELSE control_mean_residual END AS beyond_peers
    FROM {{ cells.table }} AS cells
    LEFT JOIN {{ sums }} AS main_groups USING (grp)
    WHERE is_matched
), with_noise AS (
    -- Its outcome's variance comes from the others of its arm there. If it is alone, the model's residual shows it or,
    -- with no model, the variance within the other groups.
    SELECT *, CASE WHEN peers > 1 THEN (beyond_peers * beyond_peers + spread) * peers / (peers - 1)
{% if inflation %}
                   ELSE (residual * residual + spread) * CASE WHEN arm = 1 THEN {{ d.literal(inflation.treated ** 2) }} ELSE {{ d.literal(inflation.control ** 2) }} END
{% else %}
                   WHEN arm = 1 THEN usual_treated_noise ELSE usual_control_noise
{% endif %}
              END AS noise
    FROM placed
    CROSS JOIN (SELECT min(usual_control_noise) AS usual_control_noise, min(usual_treated_noise) AS usual_treated_noise FROM {{ sums }} AS sums) AS usual
)
SELECT arm, sum(size * target * target), sum(size * target * target * difference),
       sum(size * target * target * (difference * difference + spread)),
       sum(size * reuse * noise), sum(size * target * matching * noise)
FROM with_noise
GROUP BY arm
