{% set base = '(mean_outcome + usual_base)' if window.baseline > 1 else 'last_outcome' %}
-- For each start, the starters and their possible controls, as they stood in the last period that it cannot have touched.
WITH before AS (
    SELECT person, starts.period, starts.label, starts.place, people.start_period AS treated_from, outcome AS last_outcome, starts.usual_base,
{% if has_spells %}
           opens, first_off, last_period,
{% endif %}
           least(starts.period + {{ window.leads }}, last_period,{{ ' first_off - 1,' if has_spells }} CASE WHEN people.start_period > starts.period THEN people.start_period - {{ -window.reference }} END) AS furthest
{% for column in columns %}
         , dated.{{ column }}
{% endfor %}
    FROM {{ dated }} AS dated
    JOIN {{ starts }} AS starts ON starts.period = dated.period + {{ -window.reference }}
    JOIN {{ people }} AS people ON {% for id in ids %}people.{{ id }} = dated.{{ id }}{{ ' AND ' if not loop.last }}{% endfor +%}
    WHERE outcome IS NOT NULL
{% if has_spells %}
      AND dated.period BETWEEN opens AND last_period{{ ' AND (opens = 0 OR people.start_period = starts.period)' if never }}
{% endif %}
      AND (people.start_period = starts.period OR (draw % {{ lots }} * starts.factor + starts.place) % {{ lots }} < starts.lots_kept)
      AND (people.start_period IS NULL OR people.start_period = starts.period OR people.start_period > {{ last if never else 'starts.period + %d' % window.anticipation }})
){% if window.baseline > 1 %}, baselines AS (
    -- A unit that lacks some periods is measured against what the untreated had in the ones that it has.
    SELECT person AS of_person, place AS of_place, avg(flame_outcome{{ ' - usual' if usual }}) AS mean_outcome
    FROM before
    JOIN {{ paths }} AS paths ON flame_unit = person
{% if usual %}
    JOIN {{ usual }} AS usual ON usual.usual_period = flame_period
{% endif %}
    WHERE flame_period BETWEEN period - {{ window.baseline + window.anticipation }} AND period - {{ -window.reference }}{{ ' AND flame_period >= opens' if has_spells }}
    GROUP BY person, place
){% endif +%}
SELECT (person - 1) * {{ starts.rows }} + place AS unit, {{ columns | join(', ') }},
       label AS start_label, person AS start_person, CAST(period AS INTEGER) AS start_period,
       CAST(treated_from AS INTEGER) AS treated_from, {{ base }} AS base,
{% if has_spells %}
       CAST(opens AS INTEGER) AS opens, CAST(first_off AS INTEGER) AS first_off, CAST(last_period AS INTEGER) AS closes,
{% endif %}
       CASE WHEN treated_from = period THEN 1 ELSE 0 END AS is_starter,
       -- What the models learn from: the change for each period, as far as the unit counts.
       coalesce((later.flame_outcome - {{ base }}) / NULLIF(furthest - period + 1, 0), 0) AS trend
{% for lag in range(1, window.lags + 1) %}
     , {{ 'last_outcome' if loop.first else 'lag%d.flame_outcome' % lag }} AS lag{{ lag }}
{% endfor %}
FROM before
{% if window.baseline > 1 %}
JOIN baselines ON of_person = person AND of_place = place
{% endif %}
LEFT JOIN {{ paths }} AS later ON later.flame_unit = person AND later.flame_period = furthest
{% for lag in range(2, window.lags + 1) %}
LEFT JOIN {{ paths }} AS lag{{ lag }} ON lag{{ lag }}.flame_unit = person AND lag{{ lag }}.flame_period = period - {{ lag + window.anticipation }}
{% endfor %}
