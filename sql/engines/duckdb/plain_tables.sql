-- The tables of this name that DuckDB itself stores, whose columns are all stored too and leave `rowid` unhidden.
SELECT database_name, schema_name, table_name
FROM duckdb_tables()
WHERE table_name = {{ d.literal(name) }}
  AND database_name IN (SELECT database_name FROM duckdb_databases() WHERE type = 'duckdb')
  AND sql NOT ILIKE '%GENERATED ALWAYS%' AND sql NOT ILIKE '%rowid%'
