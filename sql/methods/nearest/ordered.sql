{% from 'methods/nearest/_parts.sql' import distance %}
-- Numbers each set's controls from the nearest.
SELECT treated, control, seeker.moment,
       row_number() OVER (PARTITION BY treated ORDER BY {{ distance(axes, d) }} + 0 * seeker.moment, other.draw, control) AS nth,
       count(*) OVER (PARTITION BY treated) AS holds
FROM {{ held }} AS held
JOIN {{ points }} AS seeker ON seeker.unit = held.treated
JOIN {{ points }} AS other ON other.unit = held.control
