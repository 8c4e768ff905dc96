-- A sample of a column. It decides how much is sorted, and never a result.
SELECT {{ value }} AS value FROM {{ rows }} AS source WHERE random() < {{ d.literal(share) }} AND {{ value }} IS NOT NULL
