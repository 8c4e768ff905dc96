{% from 'matching/_keys.sql' import masked %}
-- The key that a group's members share.
SELECT {{ masked(mask) }} FROM {{ units }} AS units WHERE {{ where }} LIMIT 1
