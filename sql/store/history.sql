{% set listed %}{% for name in columns %}{{ d.quote(name) }}, {% endfor %}{% endset %}
-- A later estimate's rows, with those of the estimates before it. An earlier release stored fewer columns.
SELECT {{ listed }}{{ d.literal(moment) }} AS estimated_at{% for name in last_columns %}, {{ d.quote(name) }}{% endfor +%}
FROM {{ new }}
{% if earlier %}
UNION ALL
SELECT {{ listed }}estimated_at{% for name in last_columns %}, {{ d.quote(name) if name in earlier_columns else 'NULL' }}{% endfor +%}
FROM {{ earlier }} WHERE {{ kept }}
{% endif %}
