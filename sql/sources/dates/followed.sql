-- Each unit's time from its index date. It is censored when it can no longer be seen, and a control when it is treated.
SELECT *, CASE WHEN {{ end }} IS NOT NULL THEN (least({{ end }}, {{ treated_later }}, {{ seen_until }}) - {{ start }}) / {{ unit }} END AS time_followed,
       {{ event }} * CASE WHEN {{ treated_later }} <= {{ end }} OR {{ seen_until }} < {{ end }} THEN 0 ELSE 1 END AS followed_to_event
FROM {{ rows }} AS source
