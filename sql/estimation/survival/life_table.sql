-- The sums at each time, up to the horizon, of those who were censored then and of those who had the event.
WITH cells AS (
    SELECT *
{% for name, value in keys.items() %}
        , {{ value }} AS {{ name }}
{% endfor %}
    FROM {{ rows }} AS units
)
SELECT {{ keys | join(', ') }}
{% for name, value in sums.items() %}
    , sum(CAST({{ value }} AS {{ d.double }})) AS {{ name }}
{% endfor %}
FROM cells
WHERE cell_arm IS NOT NULL AND cell_time IS NOT NULL AND cell_ended IS NOT NULL
GROUP BY {{ keys | join(', ') }}
LIMIT {{ most }}
