-- A member of several groups lends to them all, and takes its effect from its main group.
SELECT {{ matches.on | join(', ') }},
{% for column in of_main_group %}
       min(CASE WHEN is_main THEN {{ column }} END) AS {{ column }},
{% endfor %}
       sum(control_loan) AS control_loan, sum(control_squared_loans) AS control_squared_loans,
       sum(treated_loan) AS treated_loan, sum(treated_squared_loans) AS treated_squared_loans
FROM {{ loans }} AS loans
GROUP BY {{ matches.on | join(', ') }}
