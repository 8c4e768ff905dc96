-- The effects of the runs that are still kept, each with its status as it is now.
SELECT history.*, kept.started_at, kept.status, kept.published, kept.status = 'rejected' AS withheld
FROM {{ rows }} AS history
JOIN {{ runs }} AS kept ON kept.run = history.run
