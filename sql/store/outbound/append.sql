{# The loaded rows, into the published table. #}
INSERT INTO {{ table }} SELECT * FROM {{ loading }}
