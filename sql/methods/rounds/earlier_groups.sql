-- The groups of the rounds that a stopped run finished.
SELECT * FROM {{ groups }} WHERE round < {{ rounds }}
