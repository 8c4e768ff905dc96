{# The number of rows and then, for each column, how many values it has and, unless it is text, their range. #}
count(*)
{% for slot in slots %}
     , count({{ slot.sql }}), {{ 'NULL, NULL' if slot.kind == 'text' else 'min(%s), max(%s)' % (slot.sql, slot.sql) }}
{% endfor %}
