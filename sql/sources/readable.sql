-- Reads no row, but fails without the right to select these columns.
SELECT {% for column in columns %}{{ d.quote(column.name) }}{{ ', ' if not loop.last }}{% endfor %}
 FROM {{ source }} AS source LIMIT 0
