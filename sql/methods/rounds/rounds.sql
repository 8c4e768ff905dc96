{% from 'matching/_keys.sql' import masked, summed, complete, same_key %}
{% from 'methods/rounds/_quorum.sql' import matches_treated, matches_controls with context %}
{% from 'methods/rounds/_pool.sql' import left_after with context %}
-- Matches rounds, each of which drops all that the one before it did. The cells that share a key under a round's mask
-- become one. That is a group if it lacks no value, and has a quorum of one arm for some unmatched units of the other.
{% if quiet %}
    {% set last_quiet = masks[quiet - 1] %}
WITH can_match AS (
    -- The first {{ quiet }} rounds match few, so they look only at the cells that can match in the last of them.
    SELECT {{ masked(last_quiet, named=true) }}
    FROM {{ cells }} AS cells
    GROUP BY {{ range(1, last_quiet.kept | length + 1) | join(', ') }}
    HAVING least(sum(treated), sum(controls)) > 0 AND greatest(sum(treated), sum(controls)) >= {{ quorum }}
), pool AS (
    SELECT cells.*, can_match.{{ last_quiet.kept | first }} IS NULL AS is_aside
    FROM {{ cells }} AS cells
    LEFT JOIN can_match ON {{ same_key('cells', 'can_match', last_quiet) }}
{% endif %}
{% for round, mask in masks.items() %}
    {% set columns = (mask.kept | list + counts) | join(', ') %}
{{ 'WITH' if loop.first and not quiet else '),' }} merged_{{ round }} AS (
    SELECT {{ masked(mask, named=true) }}, {{ summed(counts) }}
    {% if loop.first %}
    FROM {{ 'pool WHERE NOT is_aside' if quiet else '%s AS cells' % cells }}
    {% elif round == quiet %}
    FROM (SELECT {{ columns }} FROM left_{{ round - 1 }} UNION ALL SELECT {{ columns }} FROM pool WHERE is_aside) AS cells
    {% else %}
    FROM left_{{ round - 1 }}
    {% endif %}
    GROUP BY {{ range(1, mask.kept | length + 1) | join(', ') }}
), round_{{ round }} AS (
    SELECT *, CASE WHEN {{ complete(mask) }} AND {{ matches_treated() }} THEN {{ unmatched.treated }} ELSE 0 END AS matched_treated,
              CASE WHEN {{ complete(mask) }} AND {{ matches_controls() }} THEN {{ unmatched.control }} ELSE 0 END AS matched_controls
    FROM merged_{{ round }}
    {% if not loop.last %}
), left_{{ round }} AS (
    {{ left_after('round_%d' % round, mask.kept) }}
    {% endif %}
{% endfor %}
)
-- Every round's groups{{ ', and all the cells of the last one' if keeps_pool }}. A word that was wholly dropped is 0.
{% for round, mask in masks.items() %}
{{ 'UNION ALL ' if not loop.first }}SELECT {{ round }} AS round
    {%- for word in all_words %}, {{ word if word in mask.kept else 'CAST(0 AS BIGINT) AS ' ~ word }}{% endfor %}, {{ counts | join(', ') }}, matched_treated, matched_controls
FROM round_{{ round }}{{ ' WHERE matched_treated + matched_controls > 0' if not (loop.last and keeps_pool) }}
{% endfor %}
