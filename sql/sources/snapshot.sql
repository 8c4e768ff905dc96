-- The source's rows. A run sees one state of them: it copies them once, or reads them within one transaction.
SELECT
{% if position is defined %}
    {{ position }} AS unit,
{% endif %}
{% for column in columns %}
    {{ column.copied_as.split('{}') | join(d.quote(column.name)) }} AS c{{ loop.index0 }}{{ ',' if not loop.last }}
{% endfor %}
FROM {{ source }} AS source
