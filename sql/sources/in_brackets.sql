-- The values of a column that lie in a bracket, with their counts.
WITH known AS (
    SELECT {{ value }} AS value FROM {{ rows }} AS source
    {{ d.fence }}
)
SELECT value, count(*) AS copies
FROM known
WHERE {% for low, high in brackets %}value BETWEEN {{ d.literal(low) }} AND {{ d.literal(high) }}{{ ' OR ' if not loop.last }}{% endfor +%}
GROUP BY value
