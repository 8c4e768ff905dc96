-- Among the rows whose hash is a multiple of some number: each run's, those of both, and the later run's distinct ones.
WITH hashed AS (
{% for units, hash in runs %}
    {{ 'UNION ALL ' if not loop.first }}SELECT {{ hash }} AS row_hash, {{ loop.index0 }} AS is_later FROM {{ units }} AS units WHERE arm IS NOT NULL
{% endfor %}
), counted AS (
    SELECT count(*) - sum(is_later) AS earlier, sum(is_later) AS later
    FROM hashed
    WHERE row_hash % {{ one_in }} = 0
    GROUP BY row_hash
)
SELECT sum(earlier), sum(later), sum(least(earlier, later)), count(CASE WHEN later > 0 THEN 1 END) FROM counted
