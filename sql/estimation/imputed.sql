-- The units, with imputed keys in place of those that lacked a value.
SELECT
{% for column in columns %}
    {{ 'coalesce(filled.%s, units.%s)' % (column, column) if filled and column in words else 'units.' ~ column }} AS {{ column }}{{ ',' if not loop.last }}
{% endfor %}
FROM {{ units }} AS units
{% if filled %}
LEFT JOIN {{ filled }} AS filled ON filled.unit = units.unit
{% endif %}
