-- What the estimates need of each matched unit at each start. The weights are scaled within each stratum later.
SELECT start_person, start_period, arm, base, {{ cluster }} AS cluster_key, {{ subgroup }} AS subgroup,
       {{ weight }} AS weight, att AS group_weight, mu0 AS prognosis, {{ log_odds }} AS log_odds,
       CASE WHEN arm = 0 AND treated_from <= start_period + {{ leads }} THEN treated_from - 1 ELSE start_period + {{ leads }} END AS counts_until
{% for name, value in strata.items() %}
     , {{ value }} AS {{ name }}
{% endfor %}
FROM {{ units }} AS units
WHERE status = 'matched' AND {{ weight }} > 0
