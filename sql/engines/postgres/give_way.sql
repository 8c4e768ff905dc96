-- Shorter than the server's deadlock check, so that publishing gives way and no reader is cancelled.
SELECT set_config('lock_timeout', CAST(greatest(CAST(setting AS INTEGER) / 10, 1) AS TEXT), TRUE)
FROM pg_settings WHERE name = 'deadlock_timeout'
