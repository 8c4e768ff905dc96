-- Some columns of a random sample of the units.
SELECT {% for value in values %}{{ value }} AS value{{ loop.index0 }}{{ ', ' if not loop.last }}{% endfor +%}
FROM {{ units }} AS units
WHERE arm IS NOT NULL AND draw < {{ bound }}
