-- Whether texts that differ may be equal in a run's scratch tables.
SELECT current_setting('default_collation') <> '' OR count(*) > 0
FROM duckdb_tables()
WHERE starts_with(table_name, {{ d.literal(prefix) }}) AND contains(sql, ' COLLATE ')
