{% from 'matching/_keys.sql' import masked, summed %}
{% set columns = (words + counts) | join(', ') %}
-- The cells that were set aside, and what is left of the others. Those that now share their key become one.
WITH every_cell AS (
    SELECT {{ columns }} FROM {{ aside.whole }} AS cells
    WHERE NOT EXISTS (SELECT 1 FROM {{ aside.chosen }} AS chosen WHERE {% for word in aside.words %}chosen.{{ word }} = cells.{{ word }}{{ ' AND ' if not loop.last }}{% endfor %})
    UNION ALL
    SELECT {{ columns }} FROM {{ cells }} AS cells
)
SELECT {{ masked(mask, named=true) }}, {{ summed(counts) }}
FROM every_cell
GROUP BY {{ range(1, mask.kept | length + 1) | join(', ') }}
