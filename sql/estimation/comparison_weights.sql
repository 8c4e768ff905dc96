-- A group's controls share the weight of those of its treated whose main group it is, and the other way round. That
-- share is a member's comparison weight, for each unit of its own sampling weight.
SELECT {{ matches.on | join(', ') }}, is_main, {{ of_main_group | join(', ') }},
       treated_main_total / control_weight AS control_share,
       control_main_total / treated_weight AS treated_share,
       treated_main_squared_weight / (control_weight * control_weight) AS control_squared_shares,
       control_main_squared_weight / (treated_weight * treated_weight) AS treated_squared_shares
FROM {{ matches.members }} AS members
JOIN {{ stats }} AS stats USING (grp)
