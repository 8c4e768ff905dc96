{# A copy of the records, with new values in those that meet a condition. #}
SELECT
{% for column in columns %}
    {% if column.name in values %}
    CASE WHEN {{ where }} THEN CAST({{ values[column.name] }} AS {{ column.type_name }}) ELSE {{ column.name }} END AS {{ column.name }}{{ ',' if not loop.last }}
    {% else %}
    {{ column.name }}{{ ',' if not loop.last }}
    {% endif %}
{% endfor %}
FROM {{ table }}
