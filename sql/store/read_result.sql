-- Of one finished run or of all: its record, how to read its tables, and why it was withheld if it was.
SELECT summary, manifest, CASE WHEN status = 'rejected' THEN error END AS rejection
FROM {{ runs }} AS runs
JOIN {{ manifests }} AS manifests ON manifests.run = runs.run
WHERE {{ 'runs.run = ' ~ d.literal(run) if run else 'summary IS NOT NULL' }}
