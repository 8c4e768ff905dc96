-- How many distinct rows there are, and how many of them one column alone, and all but the outcomes, tell apart.
WITH hashed AS (
    SELECT {{ d.row_hash(columns) }} AS whole_row, {{ d.row_hash(before) }} AS before_outcomes, {{ column }} AS one_column
    FROM {{ rows }} AS source
    WHERE {{ where }}
), distinct_rows AS (
    SELECT count(*) AS copies, min(before_outcomes) AS before_outcomes, min(one_column) AS one_column FROM hashed GROUP BY whole_row
)
SELECT count(*), count(CASE WHEN copies > 1 THEN 1 END), count(DISTINCT one_column), count(DISTINCT before_outcomes)
FROM distinct_rows
