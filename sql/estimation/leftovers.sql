{% from 'matching/_keys.sql' import masked %}
-- Without replacement, the units of a cell are left over together when earlier rounds used up its other
-- arm. Which cells that happens to is chance, judged from the cells with about as many of the other arm.
WITH cells AS (
    SELECT subgroup, avg(mu1 - mu0) AS effect
{% for arm in (0, 1) %}
        , count(*) FILTER (WHERE arm = {{ arm }}) AS n{{ arm }}
        , power(sum(s) FILTER (WHERE arm = {{ arm }} AND status = 'unmatched'), 2)
            - sum(s * s) FILTER (WHERE arm = {{ arm }} AND status = 'unmatched') AS together{{ arm }}
{% endfor %}
    FROM {{ rows }} AS units
    WHERE s > 0
    GROUP BY subgroup, {{ masked(mask) }}
)
{% for arm in (0, 1) %}
{{ 'UNION ALL ' if arm }}SELECT subgroup, {{ arm }}, CAST(count(*) - count(together{{ arm }}) AS {{ d.double }}) / count(*),
       sum(together{{ arm }}), sum(together{{ arm }} * effect), sum(together{{ arm }} * effect * effect)
FROM cells
WHERE n0 > 0 AND n1 > 0
GROUP BY subgroup, floor(ln(n{{ 1 - arm }} + 0.5) / ln(2))
{% endfor %}
