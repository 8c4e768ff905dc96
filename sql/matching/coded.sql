{% macro packed(fields) %}
{% for field in fields %}
    {% set code = 'CAST(%s AS BIGINT)' % codes[field.name] %}
    {% if field.has_missing %}
        {% set code = 'coalesce(%s, %d)' % (code, field.stored_missing) %}
    {% endif %}
{{ code }} * {{ 2 ** field.shift }}{{ '\n       + ' if not loop.last }}
{%- endfor %}
{% endmacro %}
-- Each row's arm (NULL if excluded), and its covariates' codes packed into 63-bit words.
SELECT source.*, {{ rows.arm }} AS arm
{% for word, fields in words.items() %}
    {% if rows.excluded %}
     , CASE WHEN {{ rows.arm }} IS NULL THEN -1 ELSE {{ packed(fields) }} END AS {{ word }}
    {% else %}
     , {{ packed(fields) }} AS {{ word }}
    {% endif %}
{% endfor %}
FROM {{ source }} AS source
{% for dictionary, value in dictionaries %}
LEFT JOIN {{ dictionary }} ON {{ dictionary }}.level = {{ value }}
{% endfor %}
