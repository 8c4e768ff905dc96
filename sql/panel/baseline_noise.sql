-- Among a sample of the members: the spread of their mean change from the last period before the start, and from the mean of all.
WITH by_member AS (
    SELECT start_period, arm, avg(CASE WHEN flame_period >= start_period THEN flame_outcome - base END) AS from_last,
           avg(CASE WHEN flame_period <= start_period - {{ -window.reference }} THEN flame_outcome - base END) AS whole_baseline
    FROM {{ members }} AS members
    JOIN {{ paths }} AS paths ON flame_unit = start_person
    WHERE start_person % {{ one_in }} = 0 AND flame_period <= counts_until{{ ' AND flame_period BETWEEN opens AND least(closes, first_off - 1)' if window.has_spells }}
    GROUP BY start_period, arm, start_person
)
SELECT count(from_last) - 1, var_samp(from_last), var_samp(from_last - whole_baseline)
FROM by_member
GROUP BY start_period, arm
HAVING count(from_last) > 1
