{% for relation in relations %}
{{ 'UNION ALL BY NAME ' if not loop.first }}SELECT * FROM {{ relation }} AS file
{% endfor %}
