{% set bend %}CASE arm{% for arm, balancer in balancers.items() %} WHEN {{ arm }} THEN {{ d.finite(balancer.bend) }}{% endfor %} END{% endset %}
-- Each unit's balanced weight in the other arm's estimand, for each unit of its sampling weight. It grows as
-- exp(exponent) up to a bend, and in a straight line from there.
WITH bent AS (
    SELECT *, CASE WHEN start IS NULL THEN 0
                   WHEN exponent > {{ bend }} THEN exp({{ bend }}) * (1 + exponent - {{ bend }})
                   WHEN exponent > {{ least }} THEN exp(exponent)
                   WHEN exponent IS NOT NULL THEN exp({{ d.literal(least | float) }}) ELSE 0 END AS comparison_weight
    FROM {{ rows }} AS units
)
SELECT
{% for column in columns + ['comparison_weight'] %}
    {{ 'CAST(%s AS %s) AS ' % (column, d.single) if column in singles }}{{ column }}{{ ',' if not loop.last }}
{% endfor %}
FROM bent
