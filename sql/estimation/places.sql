-- The stored table of places, whose short names are part of the store's format. Its weights are for each unit of
-- sampling weight. A unit counts toward its own arm's estimand if it has a main group, and is lent to the other arm's.
WITH lending AS (
    SELECT place, arm, round, grp, cate, shrunk_departure,
           CASE WHEN treated_loan IS NULL THEN 'unmatched' ELSE 'matched' END AS status,
           CASE WHEN grp IS NULL THEN 0 ELSE 1 END AS own_weight,
           coalesce(CASE WHEN arm = 1 THEN treated_loan ELSE control_loan END, 0) AS loan,
           coalesce(CASE WHEN arm = 1 THEN treated_squared_loans ELSE control_squared_loans END, 0) AS squared_loans
    FROM {{ occupied }} AS occupied
    LEFT JOIN {{ loans }} AS loans USING (place)
)
SELECT place, status, round, grp, cate, shrunk_departure,
       CASE WHEN arm = 1 THEN own_weight ELSE loan END AS att,
       CASE WHEN arm = 0 THEN own_weight ELSE loan END AS atc,
       -- The part of its squared weight that comes from being lent more than once.
       loan * loan - squared_loans AS reuse
FROM lending
{% for status, place in outside.items() %}
UNION ALL SELECT {{ place }}, '{{ status }}', NULL, NULL, NULL, NULL, 0, 0, 0
{% endfor %}
