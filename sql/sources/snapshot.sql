-- The only statement that reads the source, so the whole run sees one state of it.
SELECT
{% for column in columns %}
    {{ column.copied_as.split('{}') | join(d.quote(column.name)) }} AS c{{ loop.index0 }}{{ ',' if not loop.last }}
{% endfor %}
FROM {{ source }} AS source
