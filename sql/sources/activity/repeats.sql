-- Among some units' events: how many rows there are, how many differ, and how many of those have a time of day.
SELECT sum(copies), count(*), count(CASE WHEN {{ time }} <> floor({{ time }} / {{ day_length }}) * {{ day_length }} THEN 1 END)
FROM (
    SELECT {{ columns | join(', ') }}, count(*) AS copies
    FROM {{ rows }} AS events
    WHERE {{ where }}
    GROUP BY {{ columns | join(', ') }}
) AS alike
