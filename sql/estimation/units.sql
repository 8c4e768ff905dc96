-- The stored unit table. A unit weighs s toward its own arm's estimand if it has a main group, and is lent to the
-- other arm's by every group that it is in. `reuse` is the part of its squared weight that the matched differences
-- do not already show.
{% set keys = matches.on | join(', ') %}
WITH groups AS (
    {{ stats.text | indent }}
), memberships AS (
    -- What a group asks of each of its controls (0) and treated (1), for each unit of their own sampling weight.
    SELECT {{ keys }}, is_main, {{ of_main_group | join(', ') }},
{% if matches.weighted %}
           lent AS lent_by_control, lent AS lent_by_treated, 0 AS shown_for_control, 0 AS shown_for_treated
{% else %}
           m1 / s0 AS lent_by_control, m0 / s1 AS lent_by_treated,
           mm1 / (s0 * s0) AS shown_for_control, mm0 / (s1 * s1) AS shown_for_treated
{% endif %}
    FROM {{ matches.members }} AS members
    JOIN groups USING (grp)
), placements AS (
{% if matches.overlapping %}
    SELECT {{ keys }},
    {% for column in of_main_group %}
           min({{ column }}) FILTER (WHERE is_main) AS {{ column }},
    {% endfor %}
           sum(lent_by_control) AS lent_by_control, sum(lent_by_treated) AS lent_by_treated,
           sum(shown_for_control) AS shown_for_control, sum(shown_for_treated) AS shown_for_treated
    FROM memberships
    GROUP BY {{ keys }}
{% else %}
    SELECT * FROM memberships
{% endif %}
), placed AS (
    SELECT *, NOT held_out AND lent_by_treated IS NOT NULL AS is_matched,
           CASE WHEN arm = 1 THEN lent_by_treated ELSE lent_by_control END AS lent,
           CASE WHEN arm = 1 THEN shown_for_treated ELSE shown_for_control END AS shown,
           CASE WHEN NOT held_out THEN {{ effect }} END AS effect
    FROM {{ scored }} AS units
    LEFT JOIN placements USING ({{ keys }})
)
SELECT
    unit, arm, draw, {{ layout.all_words | join(', ') }}, mu0, mu1,
    CASE WHEN arm IS NULL THEN 'excluded' WHEN held_out THEN 'holdout'
         WHEN is_matched THEN 'matched' ELSE 'unmatched' END AS status,
    CASE WHEN is_matched THEN round END AS round,
    CASE WHEN is_matched THEN grp END AS grp,
    effect AS cate,
    CASE WHEN is_matched THEN modelled + believed END AS cate_smooth,
{% for name, value in more.items() %}
    {{ value }} AS {{ name }},
{% endfor %}
    CASE WHEN NOT is_matched THEN 0 WHEN arm = 0 THEN s * lent WHEN grp IS NULL THEN 0 ELSE s END AS att,
    CASE WHEN NOT is_matched THEN 0 WHEN arm = 1 THEN s * lent WHEN grp IS NULL THEN 0 ELSE s END AS atc,
    CASE WHEN is_matched THEN s * s * (lent * lent - shown) ELSE 0 END AS reuse,
    {{ layout.slots | map(attribute='sql') | join(', ') }}
FROM placed
