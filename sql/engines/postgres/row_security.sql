-- Whether the table has row-level security, or the view reads one that has.
WITH RECURSIVE reads AS (
    SELECT CAST(CAST({{ d.literal(table.sql) }} AS regclass) AS oid) AS relation
    UNION
    SELECT refobjid
    FROM reads
    JOIN pg_rewrite ON ev_class = relation
    JOIN pg_depend ON objid = pg_rewrite.oid AND refclassid = CAST('pg_class' AS regclass)
)
SELECT bool_or(relrowsecurity) FROM reads JOIN pg_class ON pg_class.oid = relation
