-- The units, with imputed keys in place of those that lacked a value.
SELECT units.{{ columns | reject('in', words) | join(', units.') }}
{% for word in words %}
     , coalesce(filled.{{ word }}, units.{{ word }}) AS {{ word }}
{% endfor %}
FROM {{ units }} AS units
LEFT JOIN {{ filled }} AS filled ON filled.unit = units.unit
