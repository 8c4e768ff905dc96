{% from 'methods/nearest/_parts.sql' import along, distance, same %}
{% set block = keys | join(', ') %}
-- Each seeker's nearest candidates, those that it may take first. A wide window is sampled at even steps.
WITH tried AS (
    SELECT *, (draw % 1000003 + 1) * {{ factor }} % 1000003 / {{ d.literal(1000003.0) }} AS luck, {{ d.series('0', 'tries - 1') }} AS step
    FROM {{ windows }} AS windows
    WHERE is_active
), seeker AS (
    SELECT *, window_from + 1 + CAST(floor((step + luck) * span / tries) AS BIGINT) AS place FROM tried
), candidates AS (
    SELECT seeker.unit AS treated, other.unit AS control, seeker.moment, seeker.draw, seeker.holds, {{ distance(axes, d) }} AS distance,
           abs(2 * (seeker.place - centre) + luck - 0.5) AS steps_away, held.control IS NULL{{ ' OR held.moment > seeker.moment' if not reuses }} AS is_open
    FROM seeker
    JOIN {{ pool }} AS other ON {{ same(keys, 'seeker', 'other') }} AND seeker.place = other.place
    LEFT JOIN {{ held }} AS held ON held.control = other.unit{{ ' AND held.treated = seeker.unit' if reuses }}
    WHERE {{ 'seeker.moment BETWEEN other.opens AND other.closes' if is_dated else 'TRUE' }}
{% for axis in axes if axis.width is not none %}
      AND abs(seeker.{{ axis.column }} - other.{{ axis.column }}) <= {{ axis.reach_sql(d, 'seeker.' ~ axis.column) }}
{% endfor %}
), ranked AS (
    SELECT *, row_number() OVER (PARTITION BY treated ORDER BY is_open DESC, distance, steps_away, control) AS choice FROM candidates
)
SELECT treated, control, moment, draw, distance, is_open, holds + choice AS nth
FROM ranked
WHERE holds + choice <= {{ wanted }}
