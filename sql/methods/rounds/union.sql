-- The cells that any of the next few rounds can match.
{% for table in tables %}
{{ 'UNION ' if not loop.first }}SELECT * FROM {{ table }}
{% endfor %}
