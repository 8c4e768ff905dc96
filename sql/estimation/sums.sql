-- Sums over the units of each arm.
SELECT arm
{% for amount in amounts %}
     , sum({{ cells.size ~ ' * ' if cells.is_summed }}{{ amount }})
{% endfor %}
FROM {{ cells.table }} AS cells
GROUP BY arm
