-- The units' positions in the source, in the order in which they are shown.
SELECT unit FROM {{ units }} AS units ORDER BY {% for slot in layout.ids %}{{ slot.sql }}, {% endfor %}unit
