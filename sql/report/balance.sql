-- Each covariate's worst level.
SELECT covariate, max(abs(smd_before)) AS smd_before, max(abs(smd_after)) AS smd_after
{% if balanced %}
    , max(abs(smd_balanced)) AS smd_balanced
{% endif %}
FROM {{ table }}
WHERE estimand = {{ d.literal(estimand) }}
GROUP BY covariate
