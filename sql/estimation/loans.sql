-- A group borrows its controls for those of its treated whose main group it is, and the other way round. A loan is
-- the weight that each member lends, for each unit of its own sampling weight.
SELECT {{ matches.on | join(', ') }}, is_main, {{ of_main_group | join(', ') }},
       treated_main_total / control_weight AS control_loan,
       control_main_total / treated_weight AS treated_loan,
       treated_main_squared_weight / (control_weight * control_weight) AS control_squared_loans,
       control_main_squared_weight / (treated_weight * treated_weight) AS treated_squared_loans
FROM {{ matches.members }} AS members
JOIN {{ stats }} AS stats USING (grp)
