-- Every table, partitioned or foreign table, view and materialised view, and whether its bare name finds it.
SELECT n.nspname, c.relname, c.relkind = 'v', coalesce(pg_table_is_visible(c.oid), FALSE)
FROM pg_class AS c
JOIN pg_namespace AS n ON n.oid = c.relnamespace
WHERE c.relkind IN ('r', 'p', 'f', 'v', 'm')
  AND n.nspname NOT IN ('pg_catalog', 'information_schema')
ORDER BY 1, 2
