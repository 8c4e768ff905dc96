{% macro by_arm(part) %}CASE arm{% for arm, balancer in balancers.items() %} WHEN {{ arm }} THEN {{ d.finite(balancer[part]) }}{% endfor %} END{% endmacro %}
-- Each cell with its units' weight under entropy balancing. That grows as exp(exponent) up to a bend, and in a straight
-- line from there. A cell that is unlike all of the sample gets no more than their greatest.
WITH capped AS (
    SELECT *, CASE WHEN matching > 0 THEN least(ln({{ start }} / {{ weight }}) + adjustment, {{ by_arm('most') }}) END AS exponent
    FROM {{ cells }} AS cells
    {{ d.fence }}
)
SELECT {{ columns | join(', ') }},
       {{ weight }} * CASE WHEN exponent IS NULL THEN 0
                           WHEN exponent > {{ by_arm('bend') }} THEN exp({{ by_arm('bend') }}) * (1 + exponent - {{ by_arm('bend') }})
                           ELSE exp(greatest(exponent, {{ d.literal(least) }})) END AS adjusted
FROM capped
