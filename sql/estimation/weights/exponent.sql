{# The log of a unit's weight under entropy balancing. A row unlike all of the sample gets no more than their greatest. #}
CASE arm{% for arm, balancer in balancers.items() %} WHEN {{ arm }} THEN least(start + {{ sums[arm] }}, {{ d.finite(balancer.most) }}){% endfor %} END
