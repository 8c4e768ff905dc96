-- What the estimates need of each matched unit at each start. The weights are scaled within each stratum later.
SELECT start_person, start_period, arm, base, {{ cluster }} AS cluster_key, {{ subgroup }} AS subgroup,
       balanced_att AS weight, att AS group_weight, mu0 AS prognosis, {{ log_odds }} AS log_odds,
       CASE WHEN arm = 0 AND treated_from - {{ window.anticipation }} <= start_period + {{ window.leads }} THEN treated_from - {{ window.anticipation + 1 }}
            ELSE start_period + {{ window.leads }} END AS counts_until
{% if window.has_spells %}
     , opens, closes, first_off
{% endif %}
{% for name, value in strata.items() %}
     , {{ value }} AS {{ name }}
{% endfor %}
{% if fold %}
     , {{ fold }} AS fold
{% endif %}
FROM {{ units }} AS units
WHERE (status = 'matched' AND balanced_att > 0){{ ' OR arm = 0' if fold }}
