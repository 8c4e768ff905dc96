{% from 'matching/_keys.sql' import masked %}
-- Without replacement, the units with one key are left over together when earlier rounds used up their other
-- arm. Which keys that happens to is chance, judged from the keys with about as many of the other arm.
WITH taking_part AS (
    SELECT *, CASE WHEN NOT is_matched AND arm = 0 THEN sampled END AS left_control,
           CASE WHEN NOT is_matched AND arm = 1 THEN sampled END AS left_treated
    FROM {{ cells.table }} AS cells
    WHERE sampled > 0
), by_key AS (
    SELECT subgroup, sum({{ cells.size }} * (mu1 - mu0)) / sum({{ cells.size }}) AS effect,
           sum({{ cells.size }} * arm) AS treated, sum({{ cells.size }} * (1 - arm)) AS controls
{% for name in ('control', 'treated') %}
           -- The weight of the pairs of units that were left over together; NULL if none was.
         , power(sum({{ cells.size }} * left_{{ name }}), 2) - sum({{ cells.size }} * left_{{ name }} * left_{{ name }}) AS {{ name }}_pairs
{% endfor %}
    FROM taking_part
    GROUP BY subgroup, {{ masked(mask) }}
    HAVING min(arm) < max(arm)
), by_arm AS (
    SELECT subgroup, arm, effect, CASE WHEN arm = 1 THEN controls ELSE treated END AS others,
           CASE WHEN arm = 1 THEN treated_pairs ELSE control_pairs END AS pairs
    FROM by_key
    CROSS JOIN (VALUES (0), (1)) AS arms (arm)
)
SELECT subgroup, arm, CAST(count(*) - count(pairs) AS {{ d.double }}) / count(*) AS share_spared,
       sum(pairs), sum(pairs * effect), sum(pairs * effect * effect)
FROM by_arm
GROUP BY subgroup, arm, floor(ln(others + 0.5) / ln(2))
