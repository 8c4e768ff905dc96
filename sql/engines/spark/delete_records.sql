SELECT * FROM {{ table }} WHERE ({{ where }}) IS NOT TRUE
