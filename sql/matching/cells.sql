-- One row for each distinct key among the units that may be matched, with its treated (1) and control (0) counts.
SELECT {{ words | join(', ') }}, CAST(sum(arm) AS BIGINT) AS n1, CAST(sum(1 - arm) AS BIGINT) AS n0
{% if replace %}
    , CAST(sum(arm) AS BIGINT) AS u1, CAST(sum(1 - arm) AS BIGINT) AS u0
{% endif %}
FROM {{ units }}
WHERE {{ eligible }}
GROUP BY {{ words | join(', ') }}
