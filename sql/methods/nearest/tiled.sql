-- The treated in the tile where they lie, or the controls in every tile where they could serve.
WITH tiled0 AS (
    SELECT * FROM {{ points }} AS points WHERE {{ where }}
{% for name, value in tiles.items() %}
), tiled{{ loop.index }} AS (
    SELECT *, {{ value }} AS {{ name }} FROM tiled{{ loop.index0 }}
{% endfor %}
)
SELECT * FROM tiled{{ tiles | length }}
