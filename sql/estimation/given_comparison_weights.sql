-- Each member's comparison weight, where the method itself has worked it out.
SELECT {{ matches.on | join(', ') }}, is_main, {{ of_main_group | join(', ') }},
       comparison_weight AS control_share, comparison_weight AS treated_share, 0 AS control_squared_shares, 0 AS treated_squared_shares
FROM {{ matches.members }} AS members
JOIN {{ stats }} AS stats USING (grp)
