-- Every level's units, with their parts in the slope: a level's prediction about its mean, and its residual, each times
-- that level's factor. The weights of every level add up to 1. A unit may serve several levels, so it is a cluster.
{% for part in parts %}
{{ 'UNION ALL' if not loop.first }}
SELECT 0 AS subgroup, {{ cluster }} AS cluster_key, arm,
       CASE WHEN arm = 1 THEN att ELSE atc END / {{ d.literal(part.total_weight) }} AS target,
       CASE WHEN arm = 1 THEN balanced_atc ELSE 0 END / {{ d.literal(part.total_weight) }} AS comparison,
       0 AS mu0, {{ d.literal(part.factor) }} * (mu1 - {{ d.literal(part.mean) }}) AS mu1,
       {{ d.literal(part.factor * part.inflation) }} * arm * ({{ outcome }} - mu1)
       -- Its own dose moves the level along the line.
       + {{ d.literal(part.pull) }} * arm * (({{ dose }} - {{ d.literal(part.dose) }}) / {{ d.literal(span) }}) AS residual
FROM {{ part.units }} AS level{{ loop.index }}
{% endfor %}
