-- Every arm's rows together. A control comes once for each arm that it is compared with.
{% for arm, rows in selects.items() %}
{{ 'UNION ALL' if not loop.first }}
SELECT CAST({{ d.literal(arm) }} AS {{ d.text }}) AS {{ arm_column }}
    {% for name, is_text in as_text.items() %}
     , {{ 'CAST(%s AS %s) AS ' % (d.quote(name), d.text) if is_text }}{{ d.quote(name) }}
    {% endfor %}
FROM {{ rows }} AS arm{{ loop.index }}
{% endfor %}
