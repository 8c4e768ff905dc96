-- The stored table of places, whose short names are part of the store's format. Its weights are for each unit of
-- sampling weight. A unit counts toward its own arm's estimand if it has a main group, and is lent to the other arm's.
WITH loans AS (
    -- A group borrows its controls for those of its treated whose main group it is, and the other way round.
    SELECT grp, treated_main_total / control_weight AS control_loan, control_main_total / treated_weight AS treated_loan,
           treated_main_squared_weight / (control_weight * control_weight) AS control_squared_loans,
           control_main_squared_weight / (treated_weight * treated_weight) AS treated_squared_loans
    FROM {{ stats }} AS stats
), lending AS (
    SELECT place, min(CASE WHEN is_main THEN grp END) AS grp,
           sum(CASE WHEN (place & 1) = 1 THEN treated_loan ELSE control_loan END) AS loan,
           sum(CASE WHEN (place & 1) = 1 THEN treated_squared_loans ELSE control_squared_loans END) AS squared_loans
    FROM {{ members }} AS members
    JOIN loans USING (grp)
    GROUP BY place
), by_role AS (
    SELECT place, arm, round, grp, cate, shrunk_departure,
           CASE WHEN loan IS NULL THEN 'unmatched' ELSE 'matched' END AS status,
           CASE WHEN grp IS NULL THEN 0 ELSE 1 END AS own_weight, coalesce(loan, 0) AS lent_weight,
           -- The part of its squared weight that comes from being lent more than once.
           coalesce(loan * loan - squared_loans, 0) AS reuse
    FROM (SELECT place, arm FROM {{ occupied }} AS occupied) AS occupied
    LEFT JOIN lending USING (place)
    LEFT JOIN {{ stats }} AS stats USING (grp)
)
SELECT place, status, round, grp, cate, shrunk_departure,
       CASE WHEN arm = 1 THEN own_weight ELSE lent_weight END AS att,
       CASE WHEN arm = 0 THEN own_weight ELSE lent_weight END AS atc, reuse
FROM by_role
{% for status, place in outside.items() %}
UNION ALL SELECT {{ place }}, '{{ status }}', NULL, NULL, NULL, NULL, 0, 0, 0
{% endfor %}
