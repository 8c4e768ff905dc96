-- What this session has set. The role comes last, since it may take away the right to set the others.
SELECT name, current_setting(name)
FROM pg_settings
WHERE source IN ('client', 'session')
  AND name NOT IN ('client_encoding', 'transaction_isolation', 'transaction_read_only', 'transaction_deferrable')
  AND context IN ('user', 'superuser')
UNION ALL
SELECT 'role', current_setting('role') WHERE current_setting('role') <> 'none'
