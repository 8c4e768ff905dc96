-- Our tables that a publication replicates, and whose rows therefore cannot change until it can tell them apart.
SELECT tablename
FROM pg_publication_tables
JOIN pg_namespace ON nspname = schemaname
JOIN pg_class ON relname = tablename AND relnamespace = pg_namespace.oid
WHERE schemaname = {{ d.literal(schema) }} AND tablename IN ({% for table in tables %}{{ d.literal(table) }}{{ ', ' if not loop.last }}{% endfor %})
  AND relreplident = 'd' AND pg_has_role(relowner, 'USAGE')
GROUP BY tablename
