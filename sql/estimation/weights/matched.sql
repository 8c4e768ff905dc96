-- The matched units' weights so far.
SELECT {{ columns | join(', ') }}, {{ lent }} AS lent, 0 AS subgroup FROM {{ rows }} AS units WHERE status = 'matched'
