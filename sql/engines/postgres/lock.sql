-- Held until this transaction ends, which it does when the process dies.
SELECT pg_{{ '' if wait else 'try_' }}advisory_xact_lock({{ number }})
