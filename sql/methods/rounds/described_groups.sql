{% from 'methods/rounds/_scores.sql' import score_rounds %}
-- Every group. One on the scores says which range of each it covers.
WITH rounds AS (
    {{ score_rounds(rounds) }}
), numbered AS (
    -- A bin's number among all the nested bins of its score: 1 is the whole range, 2 and 3 are its halves, and so on.
    SELECT {{ earlier.groups.rows }} + place AS grp, round,
           ({{ 2 ** bits }} + (shared_key >> {{ bits }})) >> ({{ bits }} - propensity_bits) AS propensity_bin,
           ({{ 2 ** bits }} + (shared_key & {{ 2 ** bits - 1 }})) >> ({{ bits }} - prognosis_bits) AS prognosis_bin
    FROM {{ found }} AS found
    JOIN rounds USING (round)
)
SELECT grp, round, CAST(NULL AS {{ d.text }}) AS description FROM {{ earlier.groups }} AS found
UNION ALL
SELECT grp, round, propensity.words || prognosis.words
FROM numbered
{% for score in ('propensity', 'prognosis') %}
JOIN (VALUES
    {% for bin, words in ranges[loop.index0].items() %}
    ({{ bin }}, {{ d.literal(words) }}){{ ',' if not loop.last }}
    {% endfor %}
) AS {{ score }} (bin, words) ON {{ score }}.bin = {{ score }}_bin
{% endfor %}
