{# Adds records, which all have the same columns. #}
INSERT INTO {{ table }} ({{ rows[0] | join(', ') }}) VALUES
{% for row in rows %}
({{ row.values() | join(', ') }}){{ ',' if not loop.last }}
{% endfor %}
