-- Every table and view, and whether its bare name finds it.
SELECT *, database_name = 'temp' OR (database_name = current_database() AND schema_name = current_schema())
FROM (
    SELECT database_name, schema_name, table_name, FALSE FROM duckdb_tables() WHERE NOT internal
    UNION ALL
    SELECT database_name, schema_name, view_name, TRUE FROM duckdb_views() WHERE NOT internal
) AS relations
ORDER BY database_name <> 'temp', 1, 2, 3
