-- The stored rows, with their predicted outcome without treatment (mu0) and with it (mu1), and any scores.
SELECT {{ layout.unit_columns | join(', ') }}
{% for name, value in columns.items() %}
     , {{ value }} AS {{ name }}
{% endfor %}
FROM {{ rows }} AS stored_rows
