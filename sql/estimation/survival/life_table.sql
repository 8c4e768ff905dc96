-- The sums at each time, up to the horizon, of those who leave then in each way; or of those who enter then.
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
WHERE {{ is_known }}{% for name in keys %} AND {{ name }} IS NOT NULL{% endfor +%}
GROUP BY {{ keys | join(', ') }}
LIMIT {{ most }}
