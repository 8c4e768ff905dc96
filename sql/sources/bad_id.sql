-- One id that is repeated or missing, if there is any.
{% set missing %}{% for id in ids %}{{ id.value(d) }} IS NULL{{ ' OR ' if not loop.last }}{% endfor %}{% endset %}
SELECT {{ missing }}, count(*),
       {% for id in ids %}{{ id.sql if id.kind == 'integer' else 'CAST(%s AS %s)' % (id.sql, d.text) }}{{ ', ' if not loop.last }}{% endfor %}
 FROM {{ rows }} AS source
GROUP BY {{ ids | map(attribute='sql') | join(', ') }}
HAVING count(*) > 1 OR {{ missing }}
ORDER BY 3
LIMIT 1
