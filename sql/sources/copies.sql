-- How many distinct rows occur once, twice and so on. A sample takes all the copies of a row or none.
WITH hashed AS (
    SELECT {{ d.row_hash(columns) }} AS whole_row
    FROM {{ rows }} AS source
    WHERE {{ where }}
), distinct_rows AS (
    SELECT count(*) AS copies FROM hashed GROUP BY whole_row
)
SELECT copies, count(*) FROM distinct_rows GROUP BY copies
