{% from 'methods/rounds/_scores.sql' import score_rounds %}
-- Each cell's groups: those on the covariates, and every group on the scores whose bins it lies in.
WITH rounds AS (
    {{ score_rounds(rounds) }}
), stratified AS (
    SELECT cells.*
{% for word, bits in exact.kept.items() %}
        , {{ word }} & {{ bits }} AS exact_{{ word }}
{% endfor %}
    FROM {{ cells }} AS cells
), blocks AS (
    SELECT DISTINCT score_key{% for word in exact.kept %}, exact_{{ word }}{% endfor %} FROM stratified
), coarsened AS (
    SELECT blocks.*, round, score_key & mask AS shared_key FROM blocks CROSS JOIN rounds
    {{ d.fence }}
), placed AS (
    SELECT score_key{% for word in exact.kept %}, exact_{{ word }}{% endfor %}, {{ earlier.groups.rows }} + place AS grp,
           place = min(place) OVER (PARTITION BY score_key{% for word in exact.kept %}, exact_{{ word }}{% endfor %}) AS is_first
    FROM coarsened
    JOIN {{ found }} AS found ON found.round = coarsened.round AND found.shared_key = coarsened.shared_key
{% for word in exact.kept %}
        AND found.{{ word }} = coarsened.exact_{{ word }}
{% endfor %}
)
SELECT {{ words | join(', ') }}, score_key, grp, is_main
FROM {{ cells }} AS cells
JOIN {{ earlier.members }} AS members USING ({{ words | join(', ') }})
UNION ALL
SELECT {{ words | join(', ') }}, score_key, grp, is_unmatched AND is_first
FROM stratified
JOIN placed USING (score_key{% for word in exact.kept %}, exact_{{ word }}{% endfor %})
