{% set member, weight = matches.member, cells.layout.weight_sql(d) %}
{# In a group, a unit counts by its balanced weight over its matching weight. #}
{% set adjusted = '(%s * CASE WHEN matching > 0 THEN comparison / matching ELSE 1 END)' % weight %}
{% set amounts = {
    'weight': weight, 'squared_weight': weight ~ ' * ' ~ weight,
    'weighted_outcome': weight ~ ' * outcome', 'weighted_residual': weight ~ ' * residual', 'weighted_lift': weight ~ ' * (mu1 - mu0)',
    'outcomes': 'outcome', 'squared_outcomes': cells.mean_of('outcome', 'outcome'),
    'residuals': 'residual', 'squared_residuals': cells.mean_of('residual', 'residual'),
    'adjusted_residual': adjusted ~ ' * residual', 'squared_adjusted': adjusted ~ ' * ' ~ adjusted,
} %}
{% set amounts = dict(amounts, weighted_take_up=weight ~ ' * take_up') if cells.layout.take_up else amounts %}
{# Without sampling weights some of those are the same, and are summed once. #}
{% set same_as = {} if cells.layout.weight else {'weight': 'size', 'squared_weight': 'size', 'weighted_outcome': 'outcomes', 'weighted_residual': 'residuals'} %}
{% set of_main = ['size', 'weight', 'squared_weight', 'weighted_residual', 'weighted_lift'] %}
{% macro variance(total, squares) %}
CASE WHEN size < 2 THEN NULL
     WHEN {{ squares }} - {{ total }} * {{ total }} / size > {{ d.literal(rounding) }} * {{ squares }} THEN ({{ squares }} - {{ total }} * {{ total }} / size) / (size - 1)
     ELSE 0 END
{%- endmacro %}
-- For each group: the sums of its treated and of its controls, and of those whose main group it is.
WITH places AS (
    SELECT {{ member }}, arm, min(unit) AS first_unit, sum(CAST({{ cells.size }} AS {{ d.double }})) AS size
{% for name, amount in amounts.items() if name not in same_as %}
         , sum({{ cells.size }} * {{ amount }}) AS {{ name }}
{% endfor %}
    FROM {{ cells.table }} AS cells
    WHERE {{ member }} IS NOT NULL
    GROUP BY {{ member }}, arm
), summed AS (
    SELECT grp, arm, min(first_unit) AS first_unit, sum(size) AS size
{% for name in amounts %}
         , sum({{ same_as.get(name, name) }}) AS {{ name }}
{% endfor %}
{% for name in of_main %}
         , sum(CASE WHEN is_main THEN {{ same_as.get(name, name) }} ELSE 0 END) AS main_{{ name }}
{% endfor %}
    FROM {{ matches.members }} AS members
    JOIN places USING ({{ member }})
    GROUP BY grp, arm
), by_arm AS (
    SELECT *, weighted_outcome / weight AS mean, weighted_residual / weight AS mean_residual,
           {{ variance('outcomes', 'squared_outcomes') }} AS variance,
           {{ variance('residuals', 'squared_residuals') }} AS residual_variance
    FROM summed
), by_group AS (
    SELECT grp, least(treated.first_unit, control.first_unit) AS first_unit,
           (coalesce(treated.main_weighted_lift, 0) + coalesce(control.main_weighted_lift, 0))
               / NULLIF(coalesce(treated.main_weight, 0) + coalesce(control.main_weight, 0), 0) AS modelled_effect
{% for name in ('treated', 'control') %}
    {% for count in ('size', 'main_size') %}
         , CAST(coalesce({{ name }}.{{ count }}, 0) AS BIGINT) AS {{ name }}_{{ count }}
    {% endfor %}
    {% for column in ('weight', 'squared_weight', 'mean', 'variance', 'mean_residual', 'residual_variance', 'adjusted_residual', 'squared_adjusted',
                      'main_weight', 'main_squared_weight', 'main_weighted_residual', 'main_weighted_lift') %}
         , {{ name }}.{{ column }} AS {{ name }}_{{ column }}
    {% endfor %}
    {% if cells.layout.take_up %}
         , {{ name }}.weighted_take_up / {{ name }}.weight AS {{ name }}_take_up
    {% endif %}
{% endfor %}
    {# Postgres would take an equality to leave one row in 200. #}
    FROM (SELECT * FROM by_arm WHERE arm > 0) AS treated
    FULL JOIN (SELECT * FROM by_arm WHERE arm < 1) AS control USING (grp)
), usual_noise AS {{ d.once }}(
    -- Each arm's variance of the residuals within groups. With few degrees of freedom, the model's is the better guess.
    SELECT
{% for name in ('control', 'treated') %}
    {% set freedom = 'sum(greatest(%s_size - 1, 0))' % name %}
        greatest({{ d.literal(least_noise) }},
                 CASE WHEN {{ freedom }} >= {{ least_freedom }} THEN sum(({{ name }}_size - 1) * {{ name }}_residual_variance) / {{ freedom }}
                      ELSE {{ d.literal(modelled_noise[loop.index0]) }} END) AS usual_{{ name }}_noise{{ ',' if not loop.last }}
{% endfor %}
    FROM by_group
)
SELECT by_group.*, usual_noise.*, round{% for column in matches.group_columns %}, found.{{ column }}{% endfor +%}
FROM by_group
CROSS JOIN usual_noise
JOIN {{ matches.groups }} AS found ON found.grp = by_group.grp
