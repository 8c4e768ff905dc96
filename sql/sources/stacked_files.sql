-- Like files as one table, with the values of each one's partitions.
{% for relation in relations %}
{% set number = loop.index0 %}
{{ 'UNION ALL BY NAME ' if not loop.first }}SELECT *{% for key, values in constants.items() %}, {{ values[number] }} AS {{ d.quote(key) }}{% endfor %} FROM {{ relation }} AS file
{% endfor %}
