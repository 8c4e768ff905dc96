-- Fails, as it should, if anything is in it.
DROP SCHEMA {{ schema }}
