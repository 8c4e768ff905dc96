SELECT DISTINCT {{ value }} AS value FROM {{ table }} WHERE arm = 1
