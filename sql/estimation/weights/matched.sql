-- The matched units' weights so far.
SELECT {{ columns | join(', ') }}, lent FROM {{ rows }} AS units WHERE status = 'matched'
