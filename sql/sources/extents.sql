-- For each column, how many values it has and, unless it is text, their range.
WITH known AS (
    SELECT {% for slot in slots %}{{ slot.value(d) }} AS {{ slot.sql }}{{ ', ' if not loop.last }}{% endfor +%}
    FROM {{ rows }} AS source
)
SELECT {% include 'sources/_extents.sql' +%}
FROM known
