-- The default database's name, and its file if it has one.
SELECT database_name, path FROM duckdb_databases() WHERE database_name = current_database()
