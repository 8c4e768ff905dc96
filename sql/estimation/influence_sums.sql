-- The sums in a sandwich variance and its degrees of freedom.
SELECT subgroup
{% for name in estimands %}
    , sum({{ name }}0 * {{ name }}0), sum({{ name }}1 * {{ name }}1), sum({{ name }}0 * {{ name }}1)
    , sum({{ name }}_share0 + {{ name }}_share1), sum(power({{ name }}_share0 + {{ name }}_share1, 2))
    , count(*) FILTER (WHERE {{ name }}_share0 > 0), count(*) FILTER (WHERE {{ name }}_share1 > 0)
{% endfor %}
FROM {{ influence }} AS influence
GROUP BY subgroup
