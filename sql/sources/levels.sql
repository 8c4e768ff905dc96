-- A column's distinct values.
SELECT {{ value }} FROM {{ rows }} AS source WHERE {{ value }} IS NOT NULL GROUP BY 1 LIMIT {{ limit }}
