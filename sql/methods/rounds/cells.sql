{% from 'matching/_keys.sql' import masked, same_key %}
-- One row for each distinct key among the units that may be matched, with its counts.
WITH counted AS (
    SELECT {{ words | join(', ') }}, min(draw) AS draw,
           CAST(sum({{ cells.size }} * arm) AS BIGINT) AS treated, CAST(sum({{ cells.size }} * (1 - arm)) AS BIGINT) AS controls
    FROM {{ cells.table }} AS cells
    WHERE {{ eligible }}
    GROUP BY {{ words | join(', ') }}
{% if not stratum %}
)
SELECT *{{ ', treated AS unmatched_treated, controls AS unmatched_controls' if reuses_units }} FROM counted
{% else %}
), needed AS (
    -- A group needs {{ least }} units of the other arm, or all that its --exact stratum has.
    SELECT {{ masked(stratum, named=true) }},
           least(greatest(sum(treated), 1), {{ least }}) AS needed_treated,
           least(greatest(sum(controls), 1), {{ least }}) AS needed_controls
    FROM counted
    GROUP BY {{ range(1, stratum.kept | length + 1) | join(', ') }}
)
-- So `treated` and `controls` say how much of that quorum a cell supplies, where {{ quorum }} is the whole of it.
SELECT counted.{{ words | join(', counted.') }}, draw,
       CAST(counted.treated * {{ quorum }} / needed_treated AS BIGINT) AS treated,
       CAST(counted.controls * {{ quorum }} / needed_controls AS BIGINT) AS controls,
       counted.treated AS unmatched_treated, counted.controls AS unmatched_controls
FROM counted
JOIN needed ON {{ same_key('counted', 'needed', stratum) }}
{% endif %}
