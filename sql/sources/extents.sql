-- For each column, how many values it has and, unless it is text, their range.
SELECT count(*)
{% for slot in slots %}
{% set value = slot.value(d) %}
    , count({{ value }}), {{ 'NULL, NULL' if slot.kind == 'text' else 'min(%s), max(%s)' % (value, value) }}
{% endfor %}
FROM {{ rows }} AS source
