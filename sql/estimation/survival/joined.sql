-- Each row with the pseudo-values of its time and status, and of any delayed entry.
SELECT units.*
{% for name in names %}
     , exit_cells.{{ name }}{{ ' + coalesce(entry_cells.%s, 0)' % name if 'entry' in cells }} AS {{ name }}
{% endfor %}
FROM {{ rows }} AS units
{% for kind, table in cells.items() %}
LEFT JOIN {{ table }} AS {{ kind }}_cells
    {% for name, value in keys[kind].items() %}
    {{ 'ON' if loop.first else 'AND' }} {{ name }} = {{ value }}
    {% endfor %}
{% endfor %}
