-- The transaction that holds a lock idles for the whole run. It holds no snapshot, so vacuum is not held back.
SELECT set_config(name, '0', TRUE)
FROM pg_settings
WHERE name IN ('idle_in_transaction_session_timeout', 'transaction_timeout')
