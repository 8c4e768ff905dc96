-- Each arm's variance of the residuals within groups. With few degrees of freedom, the outcome model's is the better guess.
SELECT
{% for name in ('control', 'treated') %}
    {% set freedom = 'sum(greatest(%s_size - 1, 0))' % name %}
    greatest({{ d.literal(least) }},
             CASE WHEN {{ freedom }} >= {{ least_freedom }} THEN sum(({{ name }}_size - 1) * {{ name }}_residual_variance) / {{ freedom }}
                  ELSE {{ d.literal(modelled[loop.index0]) }} END) AS usual_{{ name }}_noise{{ ',' if not loop.last }}
{% endfor %}
FROM {{ sums }} AS sums
