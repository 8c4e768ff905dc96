-- One row for each unit: when it starts, and which periods it has an outcome in.
SELECT {{ ids | join(', ') }}, {{ draw }} AS draw, min(start_period) AS start_period, max(start_period) AS last_start,
       max(CASE WHEN is_on = 0 THEN period END) AS last_off, count(*) AS all_rows, min(period) AS first_row,
       count(outcome) AS periods,
       min(CASE WHEN outcome IS NOT NULL THEN period END) AS first_period,
       max(CASE WHEN outcome IS NOT NULL THEN period END) AS last_period
FROM {{ dated }} AS dated
GROUP BY {{ ids | join(', ') }}
