CREATE SCHEMA {{ schema }}
