-- Each unit with its own date, whether that date may be lent to controls, and a random number.
SELECT *, {{ index }} AS index_date, {{ time_of_day }} AS index_time,
       CASE WHEN {{ is_donor }} THEN 1 ELSE 0 END AS is_donor, {{ draw }} AS date_draw
FROM {{ rows }} AS source
