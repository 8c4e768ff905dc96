-- The primary key's columns, in order. A parent's key says nothing about rows that it inherits.
SELECT a.attname
FROM pg_constraint AS k
JOIN pg_class AS c ON c.oid = k.conrelid
JOIN pg_namespace AS n ON n.oid = c.relnamespace
JOIN pg_attribute AS a ON a.attrelid = c.oid AND a.attnum = ANY (k.conkey)
WHERE k.contype = 'p' AND n.nspname = {{ d.literal(table.schema) }} AND c.relname = {{ d.literal(table.name) }}
  AND (c.relkind = 'p' OR NOT c.relhassubclass)
ORDER BY array_position(k.conkey, a.attnum)
