-- The checks of a name's published run, and of the runs that were withheld since. Each run keeps it current.
WITH of_the_name AS (
    SELECT run, started_at, status, published FROM {{ runs }} WHERE lower(name) = lower({{ d.literal(name) }})
), last_published AS (
    SELECT max(started_at) AS started_at FROM of_the_name WHERE published
)
SELECT kept.run, kept.started_at, kept.published, checks.verdict, checks.check_name AS {{ d.quote('check') }},
       checks.status, checks.figure, checks.threshold AS {{ d.quote('limit') }}, checks.message
FROM {{ checks }} AS checks
JOIN of_the_name AS kept ON kept.run = checks.run
CROSS JOIN last_published
WHERE kept.published
   OR (kept.status = 'rejected' AND (last_published.started_at IS NULL OR kept.started_at > last_published.started_at))
