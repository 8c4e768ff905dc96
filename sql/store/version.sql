-- The catalogue's format.
SELECT version_num FROM {{ table }}
