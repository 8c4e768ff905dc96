-- A stored part, by the query in its manifest.
{% for part, table in tables.items() %}
{{ 'WITH' if loop.first else ',' }} stored_{{ part }} AS (SELECT * FROM {{ table }})
{% endfor %}
{{ select }}
