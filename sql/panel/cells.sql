-- For each start and period: the treated's sums, and the controls' when each stratum's weigh as much as its treated.
SELECT subgroup, start_period, since, CAST(sum(treated_size) AS {{ d.double }}) AS treated, sum(treated_total) AS total,
       sum(scaling * scaling * control_squares) AS control_squares, sum(plain_difference) AS plain_difference,
       sum(treated_level) AS treated_level, sum(treated_base) AS treated_base,
       sum(treated_total * mean_level) AS control_level, sum(treated_total * mean_base) AS control_base,
       sum(treated_size * treated_plain_level) / sum(treated_size) - sum(control_size * control_plain_level) / sum(control_size) AS plain_gap
{% for name in products %}
     , sum(treated_{{ name }}) AS treated_{{ name }}, sum(treated_total * mean_{{ name }}) AS control_{{ name }}
{% endfor %}
FROM {{ sums }}
GROUP BY subgroup, start_period, since
ORDER BY subgroup, start_period, since
