{% from 'matching/_keys.sql' import complete %}
{% from 'methods/rounds/_scores.sql' import score_rounds %}
-- The groups on the scores. An unmatched unit joins the first round in which its bins hold both arms.
{% set stratum = exact.kept | list %}
WITH rounds AS (
    {{ score_rounds(rounds) }}
), blocks AS (
    -- Cells that share their --exact values and their finest bins.
    SELECT score_key,
{% for word, bits in exact.kept.items() %}
           {{ word }} & {{ bits }} AS {{ word }},
{% endfor %}
           sum(treated) AS treated, sum(controls) AS controls,
           sum(CASE WHEN is_unmatched THEN treated ELSE 0 END) AS unmatched_treated,
           sum(CASE WHEN is_unmatched THEN controls ELSE 0 END) AS unmatched_controls
    FROM {{ cells }} AS cells
    WHERE {{ complete(exact) }}
    GROUP BY {{ range(1, stratum | length + 2) | join(', ') }}
), coarsened AS (
    SELECT blocks.*, round, score_key & mask AS shared_key,
           sum(treated) OVER alike > 0 AND sum(controls) OVER alike > 0 AS has_both_arms
    FROM blocks
    CROSS JOIN rounds
    WINDOW alike AS (PARTITION BY {{ (['round', 'score_key & mask'] + stratum) | join(', ') }})
), candidates AS (
    SELECT *, min(round) OVER (PARTITION BY {{ (['score_key'] + stratum) | join(', ') }}) AS first_round
    FROM coarsened
    WHERE has_both_arms AND unmatched_treated + unmatched_controls > 0
)
SELECT {{ (['round', 'shared_key'] + stratum) | join(', ') }},
       CAST(sum(unmatched_treated) AS BIGINT) AS treated, CAST(sum(unmatched_controls) AS BIGINT) AS controls
FROM candidates
WHERE round = first_round
GROUP BY {{ (['round', 'shared_key'] + stratum) | join(', ') }}
