-- The size of each arm, the outcome's range, a fingerprint of the rows, what the excluded rows lack, and some
-- columns' extents over all the rows.
WITH screened AS (
    SELECT {{ arm }} AS arm, {{ outcome }} AS outcome, {{ weight }} AS weight, {{ d.row_hash(columns) }} AS hashed
{% for need in needs %}
         , {{ need }} AS meets_need{{ loop.index }}
{% endfor %}
{% for slot in slots %}
         , {{ slot.value(d) }} AS {{ slot.sql }}
{% endfor %}
    FROM {{ rows }} AS source
    {{ d.fence }}
)
SELECT count(*) FILTER (WHERE arm = 0),
       count(*) FILTER (WHERE arm = 1),
       min(outcome) FILTER (WHERE arm IS NOT NULL),
       max(outcome) FILTER (WHERE arm IS NOT NULL),
       avg(outcome) FILTER (WHERE arm IS NOT NULL AND abs(outcome) <= {{ d.literal(largest) }}),
       count(*) FILTER (WHERE arm IS NOT NULL AND outcome <> 0 AND outcome <> 1),
       min(weight),
       min(CASE WHEN weight > 0 THEN weight END),
       max(weight),
       sum(hashed)
{% for need in needs %}
     , count(*) FILTER (WHERE NOT meets_need{{ loop.index }})
{% endfor %}
     , {% include 'sources/_extents.sql' +%}
FROM screened
