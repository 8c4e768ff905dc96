{% set copied = columns | join(', ') %}
-- Each unit on its index date. One that was treated after the date that it drew is also a control on that earlier date.
WITH drawn AS (
    SELECT people.*, drawn_date, drawn_time
    FROM {{ people }} AS people
    JOIN {{ donors }} AS donors ON donors.place = {{ place }}
)
SELECT unit, {{ copied }}, coalesce(index_date, drawn_date) AS index_date, NULLIF(index_date, index_date) AS treated_later,
       CASE WHEN index_date IS NULL THEN CASE WHEN {{ is_eligible }} THEN NULL ELSE {{ d.literal(not_eligible) }} END
            WHEN is_donor = 0 THEN {{ d.literal(not_covered) }} END AS left_out
{% if has_times %}
     , coalesce(index_time, drawn_time) AS index_time
{% endif %}
FROM drawn
UNION ALL
SELECT unit + {{ count }}, {% for column in columns %}{{ 'NULL' if column == treated_from else 'untreated' if column == treatment else column }}, {% endfor %}drawn_date, index_date, NULL{{ ', drawn_time' if has_times }}
FROM drawn
{% if treatment != treated_from %}
CROSS JOIN (SELECT {{ treatment }} AS untreated FROM {{ people }} AS people WHERE {{ is_control }} ORDER BY unit LIMIT 1) AS a_control
{% endif %}
WHERE index_date > drawn_date AND {{ is_eligible }}
