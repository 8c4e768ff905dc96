-- First runs may start together, and there is no lock until there is a schema.
CREATE SCHEMA IF NOT EXISTS {{ d.schema_sql(schema) }}
