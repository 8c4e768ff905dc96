-- How many units changed status between two runs.
SELECT coalesce(earlier.status, 'absent'), coalesce(later.status, 'absent'), count(*)
{% for table, ids in ((earlier, earlier_ids), (later, later_ids)) %}
{{ 'FROM' if loop.first else 'FULL JOIN' }} (
    SELECT status{% for id in ids %}, {{ id.as_text(d) }} AS id{{ loop.index0 }}{% endfor %} FROM {{ table }} AS units
) AS {{ 'earlier' if loop.first else 'later' }}
{% endfor %}
ON {% for id in later_ids %}earlier.id{{ loop.index0 }} = later.id{{ loop.index0 }}{{ ' AND ' if not loop.last }}{% endfor +%}
WHERE earlier.status IS DISTINCT FROM later.status
GROUP BY 1, 2
ORDER BY 3 DESC, 1, 2
