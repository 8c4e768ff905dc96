-- Parses the whole file, to learn whether it is regular.
SELECT max(length(COLUMNS(*))) FROM {{ source }} AS source
