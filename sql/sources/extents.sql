-- For each column, how many values it has and, unless it is text, their range.
WITH known AS (
    SELECT {% for slot in slots %}{{ slot.value(d) }} AS {{ slot.sql }}{{ ', ' if not loop.last }}{% endfor +%}
    FROM {{ rows }} AS source
)
SELECT count(*)
{% for slot in slots %}
    , count({{ slot.sql }}), {{ 'NULL, NULL' if slot.kind == 'text' else 'min(%s), max(%s)' % (slot.sql, slot.sql) }}
{% endfor %}
FROM known
