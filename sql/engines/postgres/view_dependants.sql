-- The views that users have built on a view.
SELECT DISTINCT CAST(CAST(rule.ev_class AS regclass) AS TEXT)
FROM pg_depend AS dependency
JOIN pg_rewrite AS rule ON dependency.classid = CAST('pg_rewrite' AS regclass) AND rule.oid = dependency.objid
WHERE dependency.refobjid = CAST({{ d.literal(view) }} AS regclass) AND rule.ev_class <> dependency.refobjid
