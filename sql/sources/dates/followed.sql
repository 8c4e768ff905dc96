-- Each unit's time from its index date. A control is censored when it is treated itself.
SELECT *, CASE WHEN {{ end }} IS NOT NULL THEN (least({{ end }}, {{ treated_later }}) - {{ start }}) / {{ unit }} END AS time_followed,
       {{ event }} * CASE WHEN {{ treated_later }} <= {{ end }} THEN 0 ELSE 1 END AS followed_to_event
FROM {{ rows }} AS source
