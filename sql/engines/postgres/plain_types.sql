-- The columns that a cast restores exactly: no domain, and no collation of their own.
SELECT attname, format_type(atttypid, atttypmod)
FROM pg_attribute
JOIN pg_type ON pg_type.oid = atttypid
WHERE attrelid = CAST({{ d.literal(table.sql) }} AS regclass) AND attnum > 0 AND attcollation = typcollation
  AND typnamespace = CAST('pg_catalog' AS regnamespace) AND typname IN ('bool', 'int2', 'int4', 'int8', 'text', 'varchar')
