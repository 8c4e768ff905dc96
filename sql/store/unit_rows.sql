-- The units' positions in the source, in the order in which they are shown.
SELECT {{ layout.row_number.sql }} FROM {{ units }} AS units ORDER BY {% for slot in layout.ids %}{{ slot.sql }}, {% endfor %}unit
