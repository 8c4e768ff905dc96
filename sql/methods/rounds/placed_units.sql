-- The units with their places. One that is in no group may have none.
SELECT units.*, places.place
FROM {{ units }} AS units
LEFT JOIN {{ places }} AS places USING ({{ all_words | join(', ') }})
