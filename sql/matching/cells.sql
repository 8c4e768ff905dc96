-- One row for each distinct key outside the holdout, with its treated (1) and control (0) counts.
SELECT {{ words | join(', ') }}, CAST(sum(arm) AS BIGINT) AS n1, CAST(sum(1 - arm) AS BIGINT) AS n0
{% if replace %}
    , CAST(sum(arm) AS BIGINT) AS u1, CAST(sum(1 - arm) AS BIGINT) AS u0
{% endif %}
FROM {{ units }}
WHERE (arm = 0 AND draw >= {{ holdout[0] }}) OR (arm = 1 AND draw >= {{ holdout[1] }})
GROUP BY {{ words | join(', ') }}
