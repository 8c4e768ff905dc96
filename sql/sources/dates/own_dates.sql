-- Each unit on the index date that it came with.
SELECT unit, {{ columns | join(', ') }}, {{ index }} AS index_date,
       CASE WHEN {{ index }} IS NULL THEN {{ d.literal(no_date) }} WHEN NOT {{ is_covered }} THEN {{ d.literal(not_covered) }} END AS left_out
{% if time_of_day %}
     , {{ time_of_day }} AS index_time
{% endif %}
FROM {{ rows }} AS source
