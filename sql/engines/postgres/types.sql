-- The name and category of each type in a result.
SELECT CAST(oid AS BIGINT), typname, CAST(typcategory AS TEXT) FROM pg_type WHERE oid IN ({{ oids | join(', ') }})
