{% from 'matching/_keys.sql' import masked %}
-- Without replacement, the units of a cell are left over together when earlier rounds used up its other
-- arm. Which cells that happens to is chance, judged from the cells with about as many of the other arm.
WITH taking_part AS (
    SELECT *, CASE WHEN status = 'unmatched' AND arm = 0 THEN sampling_weight END AS left_control,
           CASE WHEN status = 'unmatched' AND arm = 1 THEN sampling_weight END AS left_treated
    FROM {{ rows }} AS units
    WHERE sampling_weight > 0
), cells AS (
    -- The weight of the pairs of units that were left over together; NULL if none was.
    SELECT subgroup, avg(treated_prediction - control_prediction) AS effect, sum(arm) AS treated, sum(1 - arm) AS controls,
           power(sum(left_control), 2) - sum(left_control * left_control) AS control_pairs,
           power(sum(left_treated), 2) - sum(left_treated * left_treated) AS treated_pairs
    FROM taking_part
    GROUP BY subgroup, {{ masked(mask) }}
    HAVING min(arm) < max(arm)
), by_arm AS (
    SELECT subgroup, 0 AS arm, effect, treated AS others, control_pairs AS pairs FROM cells
    UNION ALL
    SELECT subgroup, 1 AS arm, effect, controls AS others, treated_pairs AS pairs FROM cells
)
SELECT subgroup, arm, CAST(count(*) - count(pairs) AS {{ d.double }}) / count(*) AS share_spared,
       sum(pairs), sum(pairs * effect), sum(pairs * effect * effect)
FROM by_arm
GROUP BY subgroup, arm, floor(ln(others + 0.5) / ln(2))
