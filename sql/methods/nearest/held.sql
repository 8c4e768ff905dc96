-- The pairs after a round. A control goes to the earliest date, and then to the set with the fewest.
WITH won AS (
    SELECT treated, control, moment
{% if reuses %}
    FROM {{ offers }} AS offers
    WHERE is_open
{% else %}
    FROM (
        SELECT *, row_number() OVER (PARTITION BY control ORDER BY moment, nth, draw, treated) AS claim
        FROM {{ offers }} AS offers
        WHERE is_open
    ) AS claims
    WHERE claim = 1
{% endif %}
)
SELECT treated, control, moment FROM won
UNION ALL
SELECT treated, control, moment FROM {{ held }} AS held
{% if not reuses %}
WHERE NOT EXISTS (SELECT 1 FROM won WHERE won.control = held.control)
{% endif %}
