{% set cell = 'subgroup, start_period, since' %}
-- For each stratum and period: the ratio of the controls' mean outcome to their mean base. A small stratum takes that of
-- its whole start. `reach` is the treated's mean base over the controls', by which an error in the ratio is multiplied.
WITH by_stratum AS (
    SELECT {{ ([cell] + strata) | join(', ') }}
{% for arm, name in ((0, 'control'), (1, 'treated')) %}
         , sum(CASE WHEN arm = {{ arm }} THEN weight END) AS {{ name }}_total, sum(CASE WHEN arm = {{ arm }} THEN weight * base END) AS {{ name }}_base
{% endfor %}
         , sum(CASE WHEN arm = 0 THEN weight * outcome END) AS control_outcome, sum(CASE WHEN arm = 0 THEN weight * weight END) AS control_squares
    FROM {{ changes }} AS changes
    GROUP BY {{ ([cell] + strata) | join(', ') }}
), scaled AS (
    SELECT {{ ([cell] + strata) | join(', ') }}, treated_base, control_total * control_total / control_squares >= {{ large }} AND control_base > 0 AS is_large,
           control_base * treated_total / control_total AS base, control_outcome * treated_total / control_total AS outcome
    FROM by_stratum
    WHERE control_total > 0 AND treated_total > 0
)
SELECT {{ ([cell] + strata) | join(', ') }}
{% for name, amount in (('growth', 'outcome'), ('reach', 'treated_base')) %}
     , CASE WHEN is_large THEN {{ amount }} / base
            ELSE coalesce(sum({{ amount }}) OVER (PARTITION BY {{ cell }}) / NULLIF(sum(base) OVER (PARTITION BY {{ cell }}), 0), 1) END AS {{ name }}
{% endfor %}
FROM scaled
