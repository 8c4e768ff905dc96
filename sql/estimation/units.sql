-- The stored unit table. A unit weighs s toward its own arm's estimand if it has a main group, and
-- is lent to the other arm's by every group that it is in. `reuse` is the part of its squared weight
-- that the matched differences do not already show.
{% set keys %}{% for key in matches.on %}members.{{ key }}{{ ', ' if not loop.last }}{% endfor %}{% endset %}
{% set effect = 'CASE WHEN arm = 1 THEN y - y0 ELSE y1 - y END' if matches.own_outcome else 'cate' %}
SELECT
    units.unit, arm, draw, {% for word in layout.all_words %}units.{{ word }}, {% endfor %}mu0, mu1,
    CASE WHEN arm IS NULL THEN 'excluded' WHEN held_out THEN 'holdout'
         WHEN lent1 IS NULL THEN 'unmatched' ELSE 'matched' END AS status,
    CASE WHEN NOT held_out THEN round END AS round,
    CASE WHEN NOT held_out THEN grp END AS grp,
    CASE WHEN NOT held_out THEN {{ effect }} END AS cate,
    CASE WHEN NOT held_out THEN modelled + believed END AS cate_smooth,
{% for end, side, sign in (('low', 'below', '-'), ('high', 'above', '+')) if matches.intervals %}
    {% if matches.intervals == 'given' %}
    {{ effect }} + CASE WHEN arm = 1 THEN {{ side }}1 ELSE {{ side }}0 END AS cate_{{ end }},
    {% else %}
    {{ effect }} {{ sign }} {{ d.literal(normal_quantile) }} * sqrt(2 * greatest(y_variance1, y_variance0)) AS cate_{{ end }},
    {% endif %}
{% endfor %}
    CASE WHEN held_out OR lent1 IS NULL THEN 0 WHEN arm = 0 THEN s * lent0 WHEN grp IS NULL THEN 0 ELSE s END AS att,
    CASE WHEN held_out OR lent1 IS NULL THEN 0 WHEN arm = 1 THEN s * lent1 WHEN grp IS NULL THEN 0 ELSE s END AS atc,
    CASE WHEN held_out OR lent1 IS NULL THEN 0
         WHEN arm = 0 THEN s * s * (lent0 * lent0 - shown0) ELSE s * s * (lent1 * lent1 - shown1) END AS reuse,
    {{ layout.slots | map(attribute='sql') | join(', ') }}
FROM {{ scored }} AS units
LEFT JOIN (
    SELECT {{ keys }}
{% for column in ['grp', 'round', 'cate', 'believed'] + carried %}
        , {{ 'min(stats.%s) FILTER (WHERE is_main)' % column if matches.overlapping else 'stats.' ~ column }} AS {{ column }}
{% endfor %}
{% set total = 'sum' if matches.overlapping else '' %}
{% for arm in (0, 1) %}
    {% if matches.weighted %}
        , lent AS lent{{ arm }}, 0 AS shown{{ arm }}
    {% else %}
        , {{ total }}(m{{ 1 - arm }} / s{{ arm }}) AS lent{{ arm }}, {{ total }}(mm{{ 1 - arm }} / (s{{ arm }} * s{{ arm }})) AS shown{{ arm }}
    {% endif %}
{% endfor %}
    FROM {{ matches.members }} AS members
    JOIN {{ stats }} AS stats ON stats.grp = members.grp
{% if matches.overlapping %}
    GROUP BY {{ keys }}
{% endif %}
) AS placed ON {% for key in matches.on %}placed.{{ key }} = units.{{ key }}{{ ' AND ' if not loop.last }}{% endfor %}
