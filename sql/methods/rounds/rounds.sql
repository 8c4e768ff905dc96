{% from 'matching/_keys.sql' import masked, complete, same_key %}
{% from 'methods/rounds/_quorum.sql' import matches_treated, matches_controls with context %}
{% from 'methods/rounds/_pool.sql' import left_after with context %}
-- Matches rounds, each of which drops all that the one before it did. The cells that share a key under a round's mask
-- become one. That is a group if it lacks no value, and has a quorum of one arm for some unmatched units of the other.
{% for count in quiet | reverse %}
    {% set last_quiet = masks[count - 1] %}
    {% set among = cells if loop.first else '(SELECT * FROM pool_%d WHERE NOT waits_for_%d)' % (loop.previtem, loop.previtem) %}
{{ 'WITH' if loop.first else '),' }} can_match_{{ count }} AS (
    -- The first {{ count }} rounds match few, so they look only at the cells that can match in the last of them.
    SELECT {{ masked(last_quiet, named=true) }}
    FROM {{ among }} AS cells
    GROUP BY {{ range(1, last_quiet.kept | length + 1) | join(', ') }}
    HAVING least(sum(treated), sum(controls)) > 0 AND greatest(sum(treated), sum(controls)) >= {{ quorum }}
), pool_{{ count }} AS (
    SELECT cells.*, can_match.{{ last_quiet.kept | first }} IS NULL AS waits_for_{{ count }}
    FROM {{ among }} AS cells
    LEFT JOIN can_match_{{ count }} AS can_match ON {{ same_key('cells', 'can_match', last_quiet) }}
{% endfor %}
{% for round, mask in masks.items() %}
    {% set columns = (mask.kept | list + counts) | join(', ') %}
{{ 'WITH' if loop.first and not quiet else '),' }} merged_{{ round }} AS (
    {# Doubles count exactly, and are quicker to sum than the wide integers that engines would use. #}
    SELECT {{ masked(mask, named=true) }}{% for count in counts %}, sum(CAST({{ count }} AS {{ d.double }})) AS {{ count }}{% endfor +%}
    {% if loop.first %}
    FROM {{ 'pool_%d WHERE NOT waits_for_%d' % (quiet[0], quiet[0]) if quiet else '%s AS cells' % cells }}
    {% elif round in quiet %}
    FROM (SELECT {{ columns }} FROM left_{{ round - 1 }} UNION ALL SELECT {{ columns }} FROM pool_{{ round }} WHERE waits_for_{{ round }}) AS cells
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
    {%- for word in all_words %}, {{ word if word in mask.kept else 'CAST(0 AS BIGINT) AS ' ~ word }}{% endfor %}
    {%- for count in counts + ['matched_treated', 'matched_controls'] %}, CAST({{ count }} AS BIGINT) AS {{ count }}{% endfor +%}
FROM round_{{ round }}{{ ' WHERE matched_treated + matched_controls > 0' if not (loop.last and keeps_pool) }}
{% endfor %}
