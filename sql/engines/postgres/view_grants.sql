-- The statements that give a view's grants back, on the whole view and on single columns.
SELECT format('GRANT %s %s ON %s TO %s %s', privilege_type,
              CASE WHEN attname IS NOT NULL THEN format('(%I)', attname) END,
              {{ d.literal(view) }},
              CASE WHEN grantee = 0 THEN 'PUBLIC' ELSE CAST(CAST(grantee AS regrole) AS TEXT) END,
              CASE WHEN is_grantable THEN 'WITH GRANT OPTION' END)
FROM (
    SELECT CAST(NULL AS name) AS attname, (aclexplode(relacl)).* FROM pg_class WHERE oid = CAST({{ d.literal(view) }} AS regclass)
    UNION ALL
    SELECT attname, (aclexplode(attacl)).* FROM pg_attribute WHERE attrelid = CAST({{ d.literal(view) }} AS regclass)
) AS grants
