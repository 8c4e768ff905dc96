-- A later estimate's rows, with those of the estimates before it.
SELECT {{ columns | join(', ') }}, {{ d.literal(moment) }} AS estimated_at FROM {{ new }}
{% if earlier %}
UNION ALL
SELECT {{ columns | join(', ') }}, estimated_at FROM {{ earlier }} WHERE {{ kept }}
{% endif %}
