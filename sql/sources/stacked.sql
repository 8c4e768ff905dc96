-- The source's rows and any separate training rows, which must share levels and bins.
{% for table, arm in parts %}
SELECT {{ slots | map(attribute='sql') | join(', ') }} FROM {{ table }} AS source
{% if arm %}
WHERE {{ arm }} IS NOT NULL
{% endif %}
{% if not loop.last %}
UNION ALL
{% endif %}
{% endfor %}
