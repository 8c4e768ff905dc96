SELECT 1 FROM pg_namespace WHERE nspname = {{ d.literal(schema) }}
