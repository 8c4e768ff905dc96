-- The stored unit table, whose short names are part of the store's format.
WITH placed AS (
    SELECT *, NOT held_out AND treated_loan IS NOT NULL AS is_matched,
           CASE WHEN arm = 1 THEN treated_loan ELSE control_loan END AS loan,
           CASE WHEN arm = 1 THEN treated_squared_loans ELSE control_squared_loans END AS squared_loans,
           CASE WHEN NOT held_out THEN {{ effect }} END AS effect
    FROM {{ scored }} AS units
    LEFT JOIN {{ loans }} AS loans USING ({{ matches.on | join(', ') }})
), weighted AS (
    -- A unit counts toward its own arm's estimand if it has a main group, and is lent to the other arm's.
    SELECT *, CASE WHEN is_matched AND grp IS NOT NULL THEN sampling_weight ELSE 0 END AS own_weight,
           CASE WHEN is_matched THEN sampling_weight * loan ELSE 0 END AS lent_weight
    FROM placed
)
SELECT unit, arm, draw, {{ layout.all_words | join(', ') }}, control_prediction AS mu0, treated_prediction AS mu1,
       CASE WHEN arm IS NULL THEN 'excluded' WHEN held_out THEN 'holdout'
            WHEN is_matched THEN 'matched' ELSE 'unmatched' END AS status,
       CASE WHEN is_matched THEN round END AS round,
       CASE WHEN is_matched THEN grp END AS grp,
{% if layout.outcome %}
       effect AS cate,
       CASE WHEN is_matched THEN modelled_effect + shrunk_departure END AS cate_smooth,
{% endif %}
{% for name, value in more.items() %}
       {{ value }} AS {{ name }},
{% endfor %}
       CASE WHEN arm = 1 THEN own_weight WHEN arm = 0 THEN lent_weight ELSE 0 END AS att,
       CASE WHEN arm = 0 THEN own_weight WHEN arm = 1 THEN lent_weight ELSE 0 END AS atc,
{% if layout.outcome %}
       -- The part of its squared weight that comes from being lent more than once.
       CASE WHEN is_matched THEN sampling_weight * sampling_weight * (loan * loan - squared_loans) ELSE 0 END AS reuse,
{% endif %}
       {{ layout.kept_slots | map(attribute='sql') | join(', ') }}
FROM weighted
