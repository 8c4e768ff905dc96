-- Each unit's episodes. An episode is some untreated periods, any spell of treatment that follows, and the periods after
-- that spell. It closes when the treatment starts again{{ ', or %d periods after the spell' % washout if washout }}.
WITH marked AS (
    SELECT person, period, is_on, outcome, max(CASE WHEN is_on = 1 THEN period END) OVER (PARTITION BY person ORDER BY period) AS last_on
    FROM {{ dated }} AS dated
    JOIN {{ people }} AS people USING ({{ ids | join(', ') }})
), opened AS (
    SELECT *, {{ 'coalesce(max(CASE WHEN period > last_on + %d THEN last_on + %d END) OVER (PARTITION BY person ORDER BY period), 0)' % (washout, washout + 1) if washout else 0 }} AS opens
    FROM marked
), ended AS (
    SELECT *, min(CASE WHEN is_on = 0 AND last_on >= opens THEN period END) OVER (PARTITION BY person, opens) AS first_off
    FROM opened
), restarted AS (
    SELECT *, min(CASE WHEN is_on = 1 AND period > first_off THEN period END) OVER (PARTITION BY person, opens) AS restart
    FROM ended
), episodes AS (
    SELECT person, opens, min(period) AS first_row, min(CASE WHEN is_on = 1 THEN period END) AS start_period,
           min(first_off) AS first_off, min(restart) AS restart,
           max(CASE WHEN outcome IS NOT NULL AND (restart IS NULL OR period < restart) THEN period END) AS last_period
    FROM restarted
    GROUP BY person, opens
)
SELECT episodes.*, draw{% for id in ids %}, {{ id }}{% endfor +%}
FROM episodes
JOIN {{ people }} AS people ON people.person = episodes.person
