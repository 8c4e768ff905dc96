-- Every table and view, and whether its bare name finds it.
SELECT table_catalog, table_schema, table_name, table_type = 'VIEW',
       table_catalog = 'temp' OR (table_catalog = current_database() AND table_schema = current_schema())
FROM information_schema.tables
ORDER BY table_catalog <> 'temp', 1, 2, 3
