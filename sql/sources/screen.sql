-- The size of each arm, the outcome's range, a fingerprint of the rows, and what the excluded rows lack.
SELECT
    count(*) FILTER (WHERE arm = 0),
    count(*) FILTER (WHERE arm = 1),
    min(y) FILTER (WHERE arm IS NOT NULL),
    max(y) FILTER (WHERE arm IS NOT NULL),
    avg(y) FILTER (WHERE arm IS NOT NULL AND abs(y) <= {{ d.literal(largest) }}),
    count(*) FILTER (WHERE arm IS NOT NULL AND y <> 0 AND y <> 1),
    min(weight),
    max(weight),
    sum(hashed)
{% for need in needs %}
    , count(*) FILTER (WHERE NOT has{{ loop.index0 }})
{% endfor %}
FROM (
    SELECT {{ arm }} AS arm, {{ outcome }} AS y, {{ weight }} AS weight, {{ d.row_hash(columns) }} AS hashed
{% for need in needs %}
        , {{ need }} AS has{{ loop.index0 }}
{% endfor %}
    FROM {{ rows }}
) AS screened
