-- The checks in spite of which runs were published.
SELECT run, check_name FROM {{ checks }} WHERE status = 'accepted'
