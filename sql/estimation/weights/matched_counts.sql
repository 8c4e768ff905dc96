-- The matched controls and treated.
SELECT count(*) FILTER (WHERE arm = 0), count(*) FILTER (WHERE arm = 1) FROM {{ units }} WHERE status = 'matched'
