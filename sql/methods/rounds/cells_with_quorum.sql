{% from 'matching/_keys.sql' import masked, same_key %}
-- As `cells`, where a group needs several units of the other arm: {{ least }}, or all that its --exact stratum has.
-- `treated` and `controls` say how much of that quorum a cell supplies, where {{ quorum }} is the whole of it.
WITH needed AS (
    SELECT {{ masked(stratum, named=true) }},
           least(greatest(sum(arm), 1), {{ least }}) AS needed_treated,
           least(greatest(sum(1 - arm), 1), {{ least }}) AS needed_controls
    FROM {{ units }} AS units
    WHERE {{ eligible }}
    GROUP BY {{ range(1, stratum.kept | length + 1) | join(', ') }}
)
SELECT cells.{{ words | join(', cells.') }},
       CAST(treated * {{ quorum }} / needed_treated AS BIGINT) AS treated,
       CAST(controls * {{ quorum }} / needed_controls AS BIGINT) AS controls,
       unmatched_treated, unmatched_controls
FROM {{ cells }} AS cells
JOIN needed ON {{ same_key('cells', 'needed', stratum) }}
