{% from 'matching/_keys.sql' import same_key %}
-- The cells that match when a whole block of covariates is dropped. No other cell can match
-- when only some of the block is.
SELECT cells.*
FROM {{ cells }} AS cells
JOIN {{ found }} AS found ON {{ same_key('cells', 'found', mask) }}
