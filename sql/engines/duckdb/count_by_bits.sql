-- How many distinct whole numbers a column has, by one bit for each in its range.
SELECT bit_count(bitstring_agg(CAST({{ column }} AS BIGINT), CAST({{ d.literal(low) }} AS BIGINT), CAST({{ d.literal(high) }} AS BIGINT)))
FROM {{ rows }} AS source
