{% from 'matching/_keys.sql' import masked, complete, same_key %}
-- The cells that match when a whole block of covariates is dropped. No other cell can match
-- when only some of the block is.
SELECT cells.*
FROM {{ cells }} AS cells
JOIN (
{% if replace or not sparse %}
{% include 'matching/valid_groups.sql' +%}
{% else %}
    -- Where matches are rare, a semi-join finds them faster than grouping every cell.
    SELECT DISTINCT {{ masked(mask, named=true) }}
    FROM {{ cells }} AS cells
    WHERE {{ many }} > 0 AND {{ complete(mask) }} AND EXISTS (
        SELECT 1 FROM (SELECT {{ masked(mask, named=true) }} FROM {{ cells }} AS cells WHERE {{ few }} > 0) AS other
        WHERE {{ same_key('cells', 'other', mask) }}
    )
{% endif %}
) AS found ON {{ same_key('cells', 'found', mask) }}
