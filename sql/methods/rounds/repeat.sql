-- Matches the units again from their own columns, and counts any whose round differs from the run's.
-- It takes from the run each round's covariates, and who was held out or had no overlap. Rounds that matched nobody
-- are left out, and so are those on the two scores.
WITH taking_part AS (
    SELECT CASE WHEN flame_round <= {{ last_round }} THEN flame_round END AS flame_round,
           CASE WHEN {{ treated }} THEN 1 ELSE 0 END AS flame_arm
{% for field in fields %}
    {% set value = field.slot.value(d) %}
    {% if field.binned %}
        , CASE{% for cut in field.cuts %} WHEN {{ value }} < {{ d.literal(cut) }} THEN {{ loop.index0 }}{% endfor %} WHEN {{ value }} IS NOT NULL THEN {{ field.cuts | length }} END AS {{ field.slot.sql }}
    {% else %}
        , {{ value }}{{ ' AS ' ~ field.slot.sql if value != field.slot.sql }}
    {% endif %}
{% endfor %}
    FROM {{ units }} AS units
    WHERE flame_status IN ('matched', 'unmatched'){{ ' AND flame_overlap' if has_scores }}
{% for round, names in rounds.items() %}
    {% set used = fields | selectattr('name', 'in', names) | list %}
    {% set before = none if loop.first else 'flame_by_%d' % loop.previtem[0] %}
), round_{{ round }} AS (
    SELECT *, CASE{{ ' WHEN %s IS NOT NULL THEN %s' % (before, before) if before }}
                   WHEN min(flame_arm) OVER alike < max(flame_arm) OVER alike{% for field in used if field.flagged %} AND {{ field.slot.sql }} IS NOT NULL{% endfor %} THEN {{ round }} END AS flame_by_{{ round }}
    FROM {{ 'taking_part' if loop.first else 'round_%d' % loop.previtem[0] }}
    WINDOW alike AS (PARTITION BY {{ before ~ ' IS NULL, ' if before and not replace }}{{ used | map(attribute='slot.sql') | join(', ') }})
{% endfor %}
)
{% set last = rounds | list | last %}
SELECT flame_by_{{ last }} AS round, sum(flame_arm) AS treated, sum(1 - flame_arm) AS controls,
       count(*) FILTER (WHERE flame_by_{{ last }} IS DISTINCT FROM flame_round) AS differing
FROM round_{{ last }}
GROUP BY 1
ORDER BY 1 NULLS LAST
