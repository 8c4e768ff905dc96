-- The bins of the two scores that a group's members share.
SELECT score_key & {{ mask }} FROM {{ units }} AS units WHERE {{ where }} LIMIT 1
