-- The source's rows with their periods, which count from 0. A row with no id or no time is left out.
SELECT source.*, times.period, {{ 'starts.period' if start else 'CASE WHEN %s = 1 THEN times.period END' % is_on }} AS start_period,
       {{ is_on or 0 }} AS is_on, {{ 'CASE WHEN first_off IS NULL OR times.period < first_off THEN %s END' % outcome if turned_off else outcome }} AS outcome
FROM {{ rows }} AS source
JOIN {{ times }} AS times ON times.moment = {{ time }}
{% if start %}
LEFT JOIN {{ starts }} AS starts ON starts.moment = {{ start }}
{% endif %}
{% if turned_off %}
-- From the period in which its treatment turns off, a unit has no outcome.
LEFT JOIN {{ turned_off }} AS turned_off ON {% for id in ids %}off_{{ id.sql }} = source.{{ id.sql }}{{ ' AND ' if not loop.last }}{% endfor +%}
{% endif %}
WHERE {% for id in ids %}{{ id.value(d) }} IS NOT NULL{{ ' AND ' if not loop.last }}{% endfor +%}
