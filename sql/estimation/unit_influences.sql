{% macro total(amount) %}sum({{ cells.size ~ ' * ' if cells.is_summed }}{{ amount }}){% endmacro %}
-- For each subgroup and arm, where units are independent: the sums of the parts that their influences are made of, and
-- of the products of those parts.
SELECT subgroup, arm
{% for name, amount in totals.items() %}
     , {{ total(amount) }} AS {{ name }}
{% endfor %}
{% for part in parts %}
    {% set at = loop.index0 %}
     , {{ total(part.role ~ ' * ' ~ cells.mean_of(part.value)) }} AS part{{ at }}
    {% for other in parts[at:] %}
        {% set other_at = at + loop.index0 %}
        {% if (at in used[0] and other_at in used[0]) or (at in used[1] and other_at in used[1]) %}
     , {{ total(part.role ~ ' * ' ~ other.role ~ ' * ' ~ cells.mean_of(part.value, other.value)) }} AS product{{ at }}_{{ other_at }}
        {% endif %}
    {% endfor %}
{% endfor %}
{% for estimand, weight in weights.items() %}
     -- The weights in the {{ estimand | upper }} give its degrees of freedom.
     , {{ total('CASE WHEN %s > 0 THEN 1 END' % weight) }} AS independent_{{ estimand }}
     , {{ total('%s * %s' % (weight, weight)) }} AS squares_{{ estimand }}
     , {{ total('(%s * %s) * (%s * %s)' % (weight, weight, weight, weight)) }} AS fourths_{{ estimand }}
{% endfor %}
FROM {{ cells.table }} AS cells
GROUP BY subgroup, arm
