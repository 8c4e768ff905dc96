{% from 'methods/rounds/_quorum.sql' import matches_treated, matches_controls with context %}
-- The units of a place are members of every group that it meets. An arm's main group is the first with a quorum
-- of the other arm.
WITH met AS (
    SELECT place, grp, {{ matches_treated() }} AS matches_treated, {{ matches_controls() }} AS matches_controls
    FROM {{ meetings }} AS meetings
), main_groups AS (
    SELECT place, min(CASE WHEN matches_treated THEN grp END) AS for_treated,
           min(CASE WHEN matches_controls THEN grp END) AS for_controls
    FROM met
    GROUP BY place
)
SELECT CAST(2 * place + arm AS {{ place_type }}) AS place, grp,
       coalesce(grp = CASE WHEN arm = 1 THEN for_treated ELSE for_controls END, FALSE) AS is_main
FROM met
JOIN main_groups USING (place)
CROSS JOIN (VALUES (0), (1)) AS arms (arm)
