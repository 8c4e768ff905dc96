-- Each row with the pseudo-values of its time and event.
SELECT units.*, {{ names | join(', ') }}
FROM {{ rows }} AS units
LEFT JOIN {{ cells }} AS cells
{% for name, value in keys.items() %}
    {{ 'ON' if loop.first else 'AND' }} {{ name }} = {{ value }}
{% endfor %}
