{% macro of_other_arm(window) %}CASE WHEN flame_arm = 1 THEN sum(1 - flame_arm) OVER {{ window }} ELSE sum(flame_arm) OVER {{ window }} END{% endmacro %}
-- Matches the units again from their own columns, and counts any whose round differs from the run's.
-- It takes from the run each round's covariates, each unit's block, and who was held out or had no overlap. Rounds
-- that matched nobody are left out.
WITH taking_part AS (
    SELECT flame_round,
           CASE WHEN {{ treated }} THEN 1 ELSE 0 END AS flame_arm,
           CAST(NULL AS INTEGER) AS flame_at_first
{% if quorum %}
         , flame_block
{% endif %}
{% for field in fields %}
    {% set value = field.slot.value(d) %}
    {% if field.binned %}
         , CASE
        {%- for cut in field.cuts %} WHEN {{ value }} < {{ d.literal(cut) }} THEN {{ loop.index0 }}{% endfor %}
 WHEN {{ value }} IS NOT NULL THEN {{ field.cuts | length }} END AS {{ field.slot.sql }}
    {% elif value == field.slot.sql %}
         , {{ value }}
    {% else %}
         , {{ value }} AS {{ field.slot.sql }}
    {% endif %}
{% endfor %}
    FROM {{ units }} AS units
    WHERE flame_status IN ('matched', 'unmatched')
{% if has_scores %}
      AND flame_overlap
{% endif %}
{% if quorum %}
    {% set strata = fields | selectattr('name', 'in', exact) | map(attribute='slot.sql') | list %}
), with_quorum AS (
    -- A unit needs {{ quorum }} of the other arm in its group, or all that have its --exact values.
    SELECT *, greatest(1, least({{ quorum }}, {{ of_other_arm('stratum') }})) AS flame_quorum
    FROM taking_part
    WINDOW stratum AS ({{ 'PARTITION BY ' ~ strata | join(', ') if strata }})
{% endif %}
{% for round, names in rounds.items() %}
    {% set used = fields | selectattr('name', 'in', names) | list %}
    {% set earlier = ('with_quorum' if quorum else 'taking_part') if loop.first else 'round_%d' % loop.previtem[0] %}
    {% set so_far = 'flame_at_first' if loop.first else 'flame_by_%d' % loop.previtem[0] %}
    {# Without replacement, the matched no longer count. #}
    {% set alike = ([] if replace else [so_far ~ ' IS NULL']) + used | map(attribute='slot.sql') | list %}
    {% set alike = alike + (['flame_block & %d' % block_masks[round]] if quorum else []) %}
), round_{{ round }} AS (
    SELECT *, CASE WHEN {{ so_far }} IS NOT NULL THEN {{ so_far }}
                   WHEN {{ of_other_arm('alike') }} >= {{ 'flame_quorum' if quorum else 1 }}
    {% for field in used if field.flagged %}
                    AND {{ field.slot.sql }} IS NOT NULL
    {% endfor %}
                   THEN {{ round }} END AS flame_by_{{ round }}
    FROM {{ earlier }}
    WINDOW alike AS (PARTITION BY {{ alike | join(', ') }})
{% endfor %}
)
{% set last = rounds | list | last %}
SELECT flame_by_{{ last }} AS round, sum(flame_arm) AS treated, sum(1 - flame_arm) AS controls,
       count(*) FILTER (WHERE flame_by_{{ last }} IS DISTINCT FROM flame_round) AS differing
FROM round_{{ last }}
GROUP BY 1
ORDER BY 1 NULLS LAST
