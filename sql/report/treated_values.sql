SELECT DISTINCT {{ value }} AS value FROM {{ table }} AS units WHERE arm = 1
