-- Every arm's rows together. A control comes once for each arm that it is compared with.
{% for arm, rows in selects.items() %}
{{ 'UNION ALL' if not loop.first }}
SELECT
    {% for name in columns %}
        {% if name == arm_column %}
    CAST({{ d.literal(arm) }} AS {{ d.text }}) AS {{ arm_column }}{{ ',' if not loop.last }}
        {% else %}
    {{ 'CAST(%s AS %s) AS ' % (d.quote(name), d.text) if as_text[name] }}{{ d.quote(name) }}{{ ',' if not loop.last }}
        {% endif %}
    {% endfor %}
FROM {{ rows }} AS arm{{ loop.index }}
{% endfor %}
