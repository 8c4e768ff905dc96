-- The ranks that each unit which still seeks looks at in this round. The window is four times as wide after each miss.
WITH windows AS (
    SELECT *, greatest(reach_from, centre - radius - 1) AS window_from, least(reach_to, centre + radius) AS window_to
    FROM (SELECT *, CAST({{ radius }} * power(4, least(widenings, 24)) AS BIGINT) AS radius FROM {{ seekers }} AS seekers) AS seekers
)
SELECT *, window_to - window_from AS span, least(window_to - window_from, {{ most_tries }}) AS tries, {{ is_active }} AS is_active
FROM windows
