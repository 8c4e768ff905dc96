-- A member of several groups adds up its comparison weights, and takes its effect from its main group.
SELECT {{ matches.on | join(', ') }},
{% for column in of_main_group %}
       min(CASE WHEN is_main THEN {{ column }} END) AS {{ column }},
{% endfor %}
       sum(control_share) AS control_share, sum(control_squared_shares) AS control_squared_shares,
       sum(treated_share) AS treated_share, sum(treated_squared_shares) AS treated_squared_shares
FROM {{ shares }} AS shares
GROUP BY {{ matches.on | join(', ') }}
