-- The stored units that took part.
SELECT {{ columns | join(', ') }} FROM {{ units }} AS units WHERE status IN ('matched', 'unmatched')
