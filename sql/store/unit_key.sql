{% from 'matching/_keys.sql' import masked %}
-- The key that one unit shares with its group.
SELECT {{ masked(mask) }} FROM {{ units }} WHERE {{ where }}
