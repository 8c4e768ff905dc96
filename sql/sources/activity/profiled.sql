-- The sampled units: whether each is treated, the days from its index date on which it can be seen, and its covariates.
SELECT unit, {{ dated.is_treated }} AS is_treated,
       greatest({{ d.literal(ends[0]) }}, {{ dated.first_seen or 'NULL' }}) - {{ dated.index_day }} AS first_seen,
       least({{ d.literal(ends[1]) }}, {{ dated.last_seen or 'NULL' }}) - {{ dated.index_day }} AS last_seen
{% for slot in covariates %}
     , {{ slot.value(d) if slot.kind == 'text' else slot.number(d) }} AS covariate{{ loop.index0 }}
{% endfor %}
FROM {{ dated.rows }} AS units
ORDER BY unit
