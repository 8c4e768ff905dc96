-- The statements that give a new table the grants of another, with the rights that the other's owner has as such.
SELECT format('GRANT %s ON %s TO %s %s', privilege_type, {{ d.literal(table) }},
              CASE WHEN grantee = 0 THEN 'PUBLIC' ELSE CAST(CAST(grantee AS regrole) AS TEXT) END,
              CASE WHEN is_grantable THEN 'WITH GRANT OPTION' END)
FROM (
    SELECT (aclexplode(coalesce(relacl, acldefault('r', relowner)))).*
    FROM pg_class WHERE oid = CAST({{ d.literal(other) }} AS regclass)
) AS grants
