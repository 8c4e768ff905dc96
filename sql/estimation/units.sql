-- The stored unit table. A unit weighs s toward its own arm's estimand if it has a main group, and
-- is lent to the other arm's by every group that it is in. `reuse` is the part of its squared weight
-- that the matched differences do not already show.
{% set keys %}{% for key in matches.on %}members.{{ key }}{{ ', ' if not loop.last }}{% endfor %}{% endset %}
SELECT
    units.unit, arm, draw, {% for word in layout.all_words %}units.{{ word }}, {% endfor %}mu0, mu1,
    CASE WHEN arm IS NULL THEN 'excluded' WHEN held_out THEN 'holdout'
         WHEN lent1 IS NULL THEN 'unmatched' ELSE 'matched' END AS status,
    CASE WHEN NOT held_out THEN round END AS round,
    CASE WHEN NOT held_out THEN grp END AS grp,
    CASE WHEN NOT held_out THEN cate END AS cate,
    CASE WHEN NOT held_out THEN modelled + believed END AS cate_smooth,
    CASE WHEN held_out OR lent1 IS NULL THEN 0 WHEN arm = 0 THEN s * lent0 WHEN grp IS NULL THEN 0 ELSE s END AS att,
    CASE WHEN held_out OR lent1 IS NULL THEN 0 WHEN arm = 1 THEN s * lent1 WHEN grp IS NULL THEN 0 ELSE s END AS atc,
    CASE WHEN held_out OR lent1 IS NULL THEN 0
         WHEN arm = 0 THEN s * s * (lent0 * lent0 - shown0) ELSE s * s * (lent1 * lent1 - shown1) END AS reuse,
    {{ layout.slots | map(attribute='sql') | join(', ') }}
FROM {{ scored }} AS units
LEFT JOIN (
{% if matches.overlapping %}
    SELECT {{ keys }},
           min(stats.grp) FILTER (WHERE is_main) AS grp, min(round) FILTER (WHERE is_main) AS round,
           min(y1 - y0) FILTER (WHERE is_main) AS cate, min(believed) FILTER (WHERE is_main) AS believed,
           sum(m1 / s0) AS lent0, sum(m0 / s1) AS lent1,
           sum(mm1 / (s0 * s0)) AS shown0, sum(mm0 / (s1 * s1)) AS shown1
{% else %}
    SELECT {{ keys }}, stats.grp, round, y1 - y0 AS cate, believed,
           m1 / s0 AS lent0, m0 / s1 AS lent1, mm1 / (s0 * s0) AS shown0, mm0 / (s1 * s1) AS shown1
{% endif %}
    FROM {{ matches.members }} AS members
    JOIN {{ stats }} AS stats ON stats.grp = members.grp
{% if matches.overlapping %}
    GROUP BY {{ keys }}
{% endif %}
) AS placed ON {% for key in matches.on %}placed.{{ key }} = units.{{ key }}{{ ' AND ' if not loop.last }}{% endfor %}
