-- The stored unit table, whose short names are part of the store's format.
WITH placed AS (
    SELECT *, NOT held_out AND treated_share IS NOT NULL AS is_matched,
           CASE WHEN arm = 1 THEN treated_share ELSE control_share END AS total_share,
           CASE WHEN arm = 1 THEN treated_squared_shares ELSE control_squared_shares END AS squared_shares,
{% if matches.own_outcome %}
           CASE WHEN held_out THEN NULL WHEN arm = 1 THEN outcome - control_mean ELSE treated_mean - outcome END AS effect
{% else %}
           CASE WHEN NOT held_out THEN cate END AS effect
{% endif %}
    FROM {{ scored }} AS units
    LEFT JOIN {{ shares }} AS shares USING ({{ matches.on | join(', ') }})
), weighted AS (
    -- A unit counts toward its own arm's estimand if it has a main group, and is a comparison in the other's.
    SELECT *, CASE WHEN is_matched AND grp IS NOT NULL THEN sampling_weight ELSE 0 END AS target_weight,
           CASE WHEN is_matched THEN sampling_weight * total_share ELSE 0 END AS comparison_weight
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
       CASE WHEN arm = 1 THEN target_weight WHEN arm = 0 THEN comparison_weight ELSE 0 END AS att,
       CASE WHEN arm = 0 THEN target_weight WHEN arm = 1 THEN comparison_weight ELSE 0 END AS atc,
{% if layout.outcome %}
       -- The part of its squared weight that comes from serving as a comparison more than once.
       CASE WHEN is_matched THEN sampling_weight * sampling_weight * (total_share * total_share - squared_shares) ELSE 0 END AS reuse,
{% endif %}
       {{ layout.kept_slots | map(attribute='sql') | join(', ') }}
FROM weighted
