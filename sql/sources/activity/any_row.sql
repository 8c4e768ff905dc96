-- One row if the table of events has any.
SELECT 1 FROM {{ source }} AS source LIMIT 1
