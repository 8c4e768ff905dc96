-- The dates of treatment that a control may take.
SELECT {{ place ~ ' AS place, ' if place }}unit, index_date AS drawn_date, index_time AS drawn_time
FROM {{ people }} AS people WHERE is_donor = 1
