{% from 'methods/rounds/_quorum.sql' import matches_treated, matches_controls with context %}
-- The units of a place are members of every group that it meets. An arm's main group is the first with a quorum
-- of the other arm.
WITH with_main_groups AS (
    SELECT place, grp,
           min(CASE WHEN {{ matches_treated() }} THEN grp END) OVER own_groups AS main_for_treated,
           min(CASE WHEN {{ matches_controls() }} THEN grp END) OVER own_groups AS main_for_controls
    FROM {{ meetings }} AS meetings
    WINDOW own_groups AS (PARTITION BY place)
)
SELECT CAST(2 * place + arm AS {{ place_type }}) AS place, grp,
       coalesce(grp = CASE WHEN arm = 1 THEN main_for_treated ELSE main_for_controls END, FALSE) AS is_main
FROM with_main_groups
CROSS JOIN (VALUES (0), (1)) AS arms (arm)
