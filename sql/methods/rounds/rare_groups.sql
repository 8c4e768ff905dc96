{% from 'matching/_keys.sql' import masked, complete, same_key %}
-- The keys that hold both arms and lack no value. Where those are rare, a semi-join finds them faster than grouping.
WITH smaller_arm AS (
    SELECT {{ masked(mask, named=true) }} FROM {{ cells }} AS cells WHERE {{ smaller }} > 0
)
SELECT DISTINCT {{ masked(mask, named=true) }}
FROM {{ cells }} AS cells
WHERE {{ larger }} > 0 AND {{ complete(mask) }}
  AND EXISTS (SELECT 1 FROM smaller_arm WHERE {{ same_key('cells', 'smaller_arm', mask) }})
