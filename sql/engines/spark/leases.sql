SHOW TABLES IN {{ d.schema_sql(schema) }} LIKE 'flame_db_lock_{{ key }}_*'
