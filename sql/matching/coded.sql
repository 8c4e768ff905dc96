-- Each row's arm (NULL if excluded), and its covariates' codes packed into 63-bit words.
SELECT source.*, {{ rows.arm }} AS arm
{% for word, fields in words.items() %}
    , {{ 'CASE WHEN %s IS NULL THEN -1 ELSE' % rows.arm if rows.excluded }}
    {% for field in fields %}
        {% set code = 'CAST(%s AS BIGINT)' % codes[field.name] %}
        {{ '+ ' if not loop.first }}{{ 'coalesce(%s, %d)' % (code, field.stored_missing) if field.has_missing else code }} * {{ 2 ** field.shift }}
    {% endfor %}
    {{ 'END ' if rows.excluded }}AS {{ word }}
{% endfor %}
FROM {{ rows.table }} AS source
{% for dictionary, value in dictionaries %}
LEFT JOIN {{ dictionary }} ON {{ dictionary }}.level = {{ value }}
{% endfor %}
