-- The statements that give a table's grants back.
SELECT concat('GRANT ', privilege_type, ' ON ', quote_ident(relname), ' TO ',
              CASE WHEN grantee = 0 THEN 'PUBLIC' ELSE CAST(CAST(grantee AS regrole) AS TEXT) END,
              CASE WHEN is_grantable THEN ' WITH GRANT OPTION' END)
FROM pg_class, aclexplode(relacl)
WHERE oid = CAST(quote_ident(:name) AS regclass)
