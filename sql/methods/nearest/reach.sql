{% from 'methods/nearest/_parts.sql' import along, distance, same %}
{% set block = keys | join(', ') %}
-- For each cell that seeks, the ranks of the supply that are within the caliper, and those that are nearest.
-- A range of ranks leaves out its first end. One sort places the calipers' edges among the supply.
WITH marks AS (
    SELECT {{ block }}, x AS spot, 1 AS side, 'supply' AS mark, x, through, 0 AS size, 0 AS draw FROM {{ supply }} AS supply
{% for mark, side, spot in (('low', 0, ends[0]), ('value', 2, 'x'), ('high', 2, ends[1])) %}
    UNION ALL
    SELECT {{ block }}, {{ spot }}, {{ side }}, '{{ mark }}', x, 0, size, draw FROM {{ seeking }} AS seeking
{% endfor %}
), counted AS (
    SELECT *, max(through) OVER {{ along(keys, 'spot, side') }} AS passed FROM marks
), edges AS (
    SELECT {{ block }}, x, max(size) AS size, max(draw) AS draw,
           min(passed) AS reach_from, max(passed) AS reach_to, max(CASE WHEN mark = 'value' THEN passed END) AS passed
    FROM counted
    WHERE mark <> 'supply'
    GROUP BY {{ block }}, x
)
SELECT edges.*,
       CASE WHEN above.x IS NULL OR edges.x - below.x <= above.x - edges.x THEN passed - below.size ELSE passed END AS near_from,
       CASE WHEN below.x IS NULL OR above.x - edges.x <= edges.x - below.x THEN above.through ELSE passed END AS near_to,
       coalesce(below.x = edges.x, FALSE) AS is_tied
FROM edges
LEFT JOIN {{ supply }} AS below ON {{ same(keys, 'edges', 'below') }} AND below.through = edges.passed
LEFT JOIN {{ supply }} AS above ON {{ same(keys, 'edges', 'above') }} AND above.through - above.size = edges.passed
WHERE reach_to > reach_from
