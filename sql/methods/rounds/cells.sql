-- One row for each distinct key among the units that may be matched, with its counts.
SELECT {{ words | join(', ') }}, CAST(sum(arm) AS BIGINT) AS treated, CAST(sum(1 - arm) AS BIGINT) AS controls
{% if reuses_units %}
     , CAST(sum(arm) AS BIGINT) AS unmatched_treated, CAST(sum(1 - arm) AS BIGINT) AS unmatched_controls
{% endif %}
FROM {{ units }} AS units
WHERE {{ eligible }}
GROUP BY {{ words | join(', ') }}
