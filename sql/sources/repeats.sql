-- How often a key repeats, the mean squares of the outcome and the arm within and between its values, and which columns it fixes.
WITH by_key AS (
    SELECT CAST(count(*) AS {{ d.double }}) AS size, avg({{ outcome }}) AS outcome_mean, var_samp({{ outcome }}) AS outcome_variance,
           avg(CAST({{ arm }} AS {{ d.double }})) AS arm_mean, var_samp(CAST({{ arm }} AS {{ d.double }})) AS arm_variance
{% for value in others %}
         , CASE WHEN min({{ value }}) <> max({{ value }}) THEN 0.0 ELSE 1.0 END AS is_steady{{ loop.index }}
{% endfor %}
    FROM {{ rows }} AS source
    WHERE {{ where }}
    GROUP BY {{ key }}
)
SELECT count(*), count(CASE WHEN size > 1 THEN 1 END), sum(size)
{% for name in ('outcome', 'arm') %}
     , sum({{ name }}_variance * (size - 1)) / NULLIF(sum(size - 1), 0)
     , (sum(size * {{ name }}_mean * {{ name }}_mean) - power(sum(size * {{ name }}_mean), 2) / sum(size)) / NULLIF(count(*) - 1, 0)
{% endfor %}
{% for value in others %}
     , avg(CASE WHEN size > 1 THEN is_steady{{ loop.index }} END)
{% endfor %}
FROM by_key
