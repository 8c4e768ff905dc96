-- The stored units that are not excluded, with their weights. The holdout weighs nothing.
WITH taking_part AS (
    SELECT *, {{ layout.y(d) }} AS y, CASE WHEN status = 'holdout' THEN 0 ELSE {{ layout.s(d) }} END AS s,
           {{ by.code_sql if by else 0 }} AS subgroup
    FROM {{ units }}
    WHERE arm IS NOT NULL
)
SELECT *, y - CASE WHEN arm = 1 THEN mu1 ELSE mu0 END AS e
{% for kind in kinds %}
    , {{ kind }}att + {{ kind }}atc AS {{ kind }}ate
{% endfor %}
FROM taking_part
