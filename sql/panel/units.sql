-- How many different ids there are.
SELECT count(*) FROM (SELECT DISTINCT {% for id in ids %}{{ id.sql }}{{ ', ' if not loop.last }}{% endfor %} FROM {{ rows }} AS source) AS units
