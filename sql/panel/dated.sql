-- The source's rows with their periods, which count from 0. A row with no id or no time is left out.
SELECT source.*, times.period, {{ 'starts.period' if start else 'CASE WHEN %s = 1 THEN times.period END' % is_on }} AS start_period,
       {{ is_on or 0 }} AS is_on, {{ outcome }} AS outcome
FROM {{ rows }} AS source
JOIN {{ times }} AS times ON times.moment = {{ time }}
{% if start %}
LEFT JOIN {{ starts }} AS starts ON starts.moment = {{ start }}
{% endif %}
WHERE {% for id in ids %}{{ id.value(d) }} IS NOT NULL{{ ' AND ' if not loop.last }}{% endfor +%}
