{# The loaded rows, into the published table that has just been emptied. #}
INSERT INTO {{ table }} SELECT * FROM {{ loading }}
