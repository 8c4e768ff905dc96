-- The only statement that reads the source, so the whole run sees one state of it.
SELECT
{% for column in columns %}
    {{ 'CAST(%s AS %s)' % (d.quote(column.name), d.text) if column.copy_as_text else d.quote(column.name) }} AS c{{ loop.index0 }}{{ ',' if not loop.last }}
{% endfor %}
FROM {{ source }} AS source
