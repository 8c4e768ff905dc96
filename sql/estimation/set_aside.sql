-- How many treated units have no overlap, although some control agrees with them on the bits that must match.
WITH strata AS (
    SELECT count(CASE WHEN arm = 1 AND score_key < 0 THEN 1 END) AS without_overlap,
           count(CASE WHEN arm = 0 THEN 1 END) AS controls
    FROM {{ units }} AS units
    WHERE arm IS NOT NULL
{% if kept %}
    GROUP BY {% for word, bits in kept.items() %}{{ word }} & {{ bits }}{{ ', ' if not loop.last }}{% endfor +%}
{% endif %}
)
SELECT sum(without_overlap) FROM strata WHERE controls > 0
