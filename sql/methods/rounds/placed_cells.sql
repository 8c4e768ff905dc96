-- The cells with their places. The controls and the treated of one key have neighbouring ones.
SELECT cells.*, CAST(2 * keys.place + arm AS {{ place_type }}) AS place
FROM {{ cells }} AS cells
LEFT JOIN {{ keys }} AS keys ON {% for word in all_words %}keys.{{ word }} = cells.{{ word }}{{ ' AND ' if not loop.last }}{% endfor +%}
