-- How often a key repeats, the outcome's mean squares within and between its values, and which columns it fixes.
WITH by_key AS (
    SELECT count(*) AS size, avg({{ outcome }}) AS mean, var_samp({{ outcome }}) AS variance
{% for value in others %}
         , CASE WHEN min({{ value }}) <> max({{ value }}) THEN 0.0 ELSE 1.0 END AS is_steady{{ loop.index }}
{% endfor %}
    FROM {{ rows }} AS source
    WHERE {{ where }}
    GROUP BY {{ key }}
)
SELECT count(*), count(variance), sum(size), sum(variance * (size - 1)) / NULLIF(sum(size - 1), 0),
       (sum(size * mean * mean) - power(sum(size * mean), 2) / sum(size)) / NULLIF(count(*) - 1, 0)
{% for value in others %}
     , avg(CASE WHEN size > 1 THEN is_steady{{ loop.index }} END)
{% endfor %}
FROM by_key
