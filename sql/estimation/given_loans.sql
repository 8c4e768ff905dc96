-- The weight that each member lends to the other arm, where the method itself has worked it out.
SELECT {{ matches.on | join(', ') }}, is_main, {{ of_main_group | join(', ') }},
       lent AS control_loan, lent AS treated_loan, 0 AS control_squared_loans, 0 AS treated_squared_loans
FROM {{ matches.members }} AS members
JOIN {{ stats }} AS stats USING (grp)
