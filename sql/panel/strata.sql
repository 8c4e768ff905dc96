{% set cell = (['subgroup', 'start_period', 'since'] + strata) | join(', ') %}
-- The weighted sums of each stratum and period that has both arms.
WITH by_arm AS (
    SELECT {{ cell }}, arm, count(*) AS size, sum(weight) AS total, sum(weight * weight) AS squares,
           sum(group_weight) AS group_total, sum(group_weight * change) AS group_change,
           sum(weight * outcome) AS weighted_level, sum(weight * base) AS weighted_base, avg(outcome) AS plain_level
{% for name, product in products.items() %}
         , sum(weight * {{ product }}) AS {{ name }}
{% endfor %}
    FROM {{ changes }} AS changes
    GROUP BY {{ cell }}, arm
)
SELECT {{ cell }}, treated.size AS treated_size, controls.size AS control_size, treated.total AS treated_total,
       treated.total / controls.total AS scaling, treated.squares AS treated_squares, controls.squares AS control_squares,
       controls.total * controls.total / controls.squares AS effective,
       treated.group_change - treated.group_total * controls.group_change / controls.group_total AS plain_difference,
       treated.weighted_base AS treated_base, controls.weighted_base / controls.total AS mean_base, controls.weighted_level / controls.total AS mean_level,
       treated.weighted_level AS treated_level, treated.plain_level AS treated_plain_level, controls.plain_level AS control_plain_level
{% for name in products %}
     , treated.{{ name }} AS treated_{{ name }}, controls.{{ name }} / controls.total AS mean_{{ name }}
{% endfor %}
FROM (SELECT * FROM by_arm WHERE arm = 1) AS treated
JOIN (SELECT * FROM by_arm WHERE arm = 0) AS controls USING ({{ cell }})
