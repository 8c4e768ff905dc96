-- Each row's arm (NULL if excluded), its covariates' codes packed into 63-bit words, and a
-- seeded random draw that picks the holdout.
SELECT
    unit, arm,
{% if ids %}
    {% set key %}{% for id in ids %} || ' ' || {{ id.as_text(d) }}{% endfor %}{% endset %}
{% else %}
    {% set key %} || ' ' || CAST(row_number() OVER (ORDER BY arm IS NULL, {{ order | join(', ') }}, unit) AS {{ d.text }}){% endset %}
{% endif %}
    {{ d.draw("'" ~ seed ~ "'" ~ key) }} AS draw,
    {{ words | join(', ') }},
    {{ slots | map(attribute='sql') | join(', ') }}
FROM (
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
) AS coded
