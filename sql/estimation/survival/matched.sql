-- The matched units, with their predicted restricted time, and with their weights among those whose time is known.
SELECT {{ columns | join(', ') }}, {{ outcome.mu0 }} AS mu0, {{ outcome.mu1 }} AS mu1
{% for weight in weights %}
     , {{ weight }} * {{ outcome.attrition_weight or 1 }} AS {{ weight }}
{% endfor %}
FROM {{ units }} AS units
WHERE status = 'matched'
