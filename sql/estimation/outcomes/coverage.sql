-- For each arm's matched units, and each outcome: who has it, its range and sum, and how often it is not 0 or 1.
WITH matched AS (
    SELECT arm, {{ weight }} AS weight
{% for outcome in outcomes %}
        , {{ outcome }} AS outcome{{ loop.index }}
{% endfor %}
    FROM {{ units }} AS units
    WHERE status = 'matched'
)
SELECT arm, count(*), sum(weight), sum(weight * weight)
{% for outcome in outcomes %}
    {% set value = 'outcome%d' % loop.index %}
    , count({{ value }}), sum(CASE WHEN {{ value }} IS NULL THEN 0 ELSE weight END), min({{ value }}), max({{ value }})
    , sum(CASE WHEN abs({{ value }}) <= {{ d.literal(largest) }} THEN {{ value }} END)
    , count(CASE WHEN {{ value }} <> 0 AND {{ value }} <> 1 THEN 1 END)
{% endfor %}
FROM matched
GROUP BY arm
