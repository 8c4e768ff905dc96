-- Each member's time from its set's date. A control is censored when it is treated itself.
WITH dated AS (
    SELECT *, {{ end }} AS followed_until, CASE WHEN arm = 0 THEN {{ treated_on }} END AS treated_on
    FROM {{ rows }} AS units
    WHERE status = 'matched'
)
SELECT *, CASE WHEN followed_until IS NOT NULL THEN (least(followed_until, treated_on) - {{ start }}) / {{ unit }} END AS lasted,
       {{ event }} * CASE WHEN treated_on <= followed_until THEN 0 ELSE 1 END AS ended
FROM dated
