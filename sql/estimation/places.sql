-- The stored table of places, whose short names are part of the store's format. Its weights are for each unit of
-- sampling weight. A unit counts toward its own arm's estimand if it has a main group, and is a comparison in the other's.
WITH shares AS (
    -- A group's controls share the weight of those of its treated whose main group it is, and the other way round.
    SELECT grp, treated_main_total / control_weight AS control_share, control_main_total / treated_weight AS treated_share,
           treated_main_squared_weight / (control_weight * control_weight) AS control_squared_shares,
           control_main_squared_weight / (treated_weight * treated_weight) AS treated_squared_shares
    FROM {{ stats }} AS stats
), by_place AS (
    SELECT place, min(CASE WHEN is_main THEN grp END) AS grp,
           sum(CASE WHEN (place & 1) = 1 THEN treated_share ELSE control_share END) AS total_share,
           sum(CASE WHEN (place & 1) = 1 THEN treated_squared_shares ELSE control_squared_shares END) AS squared_shares
    FROM {{ members }} AS members
    JOIN shares USING (grp)
    GROUP BY place
), by_role AS (
    SELECT place, arm, round, grp, cate, shrunk_departure,
           CASE WHEN total_share IS NULL THEN 'unmatched' ELSE 'matched' END AS status,
           CASE WHEN grp IS NULL THEN 0 ELSE 1 END AS target_weight, coalesce(total_share, 0) AS comparison_weight,
           -- The part of its squared weight that comes from serving as a comparison more than once.
           coalesce(total_share * total_share - squared_shares, 0) AS reuse
    FROM (SELECT place, arm FROM {{ occupied }} AS occupied) AS occupied
    LEFT JOIN by_place USING (place)
    LEFT JOIN {{ stats }} AS stats USING (grp)
)
SELECT place, status, round, grp, cate, shrunk_departure,
       CASE WHEN arm = 1 THEN target_weight ELSE comparison_weight END AS att,
       CASE WHEN arm = 0 THEN target_weight ELSE comparison_weight END AS atc, reuse
FROM by_role
{% for status, place in outside.items() %}
UNION ALL SELECT {{ place }}, '{{ status }}', NULL, NULL, NULL, NULL, 0, 0, 0
{% endfor %}
