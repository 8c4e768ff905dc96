-- The treated whose sets a sweep can change: those who want a control, and those who hold one that is in the pool.
SELECT unit AS treated FROM {{ wanting }} AS wanting
UNION
SELECT treated FROM {{ held }} AS held JOIN {{ pool }} AS pool ON pool.unit = held.control
