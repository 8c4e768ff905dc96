-- The cells, where the estimates use the groups' own weights.
SELECT *, matching AS comparison FROM {{ cells }} AS cells
