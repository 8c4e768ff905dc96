-- The primary keys of the tables that have this name.
SELECT database_name, schema_name, table_name, constraint_column_names
FROM duckdb_constraints()
WHERE constraint_type = 'PRIMARY KEY' AND table_name = {{ d.literal(name) }}
