-- The treatment's values, and a NULL for each id that is repeated or missing.
WITH known AS (
    SELECT {{ treatment.value(d) }} AS treatment, {{ ids | map(attribute='sql') | join(', ') }},
           CASE WHEN {% for id in ids %}{{ id.value(d) }} IS NULL{{ ' OR ' if not loop.last }}{% endfor %} THEN 2 ELSE 1 END AS faults
    FROM {{ rows }} AS source
), counted AS (
    SELECT treatment, grouping(treatment) AS is_of_an_id, sum(faults) AS faults
    FROM known
    GROUP BY GROUPING SETS ((treatment), ({{ ids | map(attribute='sql') | join(', ') }}))
)
SELECT treatment FROM counted WHERE treatment IS NOT NULL OR (is_of_an_id = 1 AND faults > 1) LIMIT {{ most }}
