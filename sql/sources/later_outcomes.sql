-- The stored units that took part, each with its row of the later outcomes if it has one.
SELECT {% for column in columns %}units.{{ column }}, {% endfor %}later.unit IS NULL AS is_absent
{% for name in values %}
     , {{ 'CASE WHEN later.unit IS NULL THEN %s ELSE later.%s END AS' % (d.literal(0.0), name) if absent_is_zero }} {{ name }}
{% endfor %}
{% for name in dates %}
     , {{ name }}
{% endfor %}
FROM (
    SELECT *{% for key, _ in keys %}, {{ key }} AS id{{ loop.index }}{% endfor +%}
    FROM {{ units }} AS units
    WHERE status IN ('matched', 'unmatched')
) AS units
LEFT JOIN (
    SELECT unit{% for _, key in keys %}, {{ key }} AS id{{ loop.index }}{% endfor %}{% for name, value in dict(values, **dates).items() %}, {{ value }} AS {{ name }}{% endfor +%}
    FROM {{ rows }}
) AS later ON {% for key in keys %}units.id{{ loop.index }} = later.id{{ loop.index }}{{ ' AND ' if not loop.last }}{% endfor +%}
