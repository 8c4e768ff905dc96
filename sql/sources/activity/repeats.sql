-- For each day of a sample of events: its rows, its groups of rows that agree in the columns, and how many of those
-- groups have several rows, over two, an even number, and a multiple of three.
WITH alike AS (
    SELECT flame_day, count(*) AS copies
    FROM {{ sample }} AS events
    GROUP BY flame_day, {{ columns | join(', ') }}
)
SELECT flame_day, sum(copies), count(*)
     , count(CASE WHEN copies > 1 THEN 1 END)
     , count(CASE WHEN copies > 2 THEN 1 END)
     , count(CASE WHEN copies % 2 = 0 THEN 1 END)
     , count(CASE WHEN copies % 3 = 0 THEN 1 END)
FROM alike
GROUP BY flame_day
