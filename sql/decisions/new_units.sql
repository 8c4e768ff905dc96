-- New rows as the models expect units: their covariates' codes packed into words, and the binned numbers as they are.
SELECT source.unit, 0 AS arm
{% for word, fields in words.items() %}
     , {% for field in fields %}CAST({{ codes[field.name] }} AS BIGINT) * {{ 2 ** field.shift }}{{ ' + ' if not loop.last }}{% endfor %} AS {{ word }}
{% endfor %}
{% for column, number in numbers.items() %}
     , {{ number }} AS {{ column }}
{% endfor %}
{% for test in unknown %}
     , {{ test }} AS is_unknown{{ loop.index0 }}
{% endfor %}
FROM {{ rows }} AS source
{% for dictionary, value in dictionaries %}
LEFT JOIN {{ dictionary }} AS levels{{ loop.index }} ON levels{{ loop.index }}.level = {{ value }}
{% endfor %}
