SELECT * FROM {{ source }} AS source
