-- Each axis's standard deviation, and then each one's greatest size.
SELECT {% for axis in axes %}stddev_samp(CASE WHEN abs({{ axis.sql }}) < {{ d.literal(infinite) }} THEN {{ axis.sql }} END), {% endfor +%}
       {% for axis in axes %}max(abs({{ axis.sql }})){{ ', ' if not loop.last }}{% endfor +%}
FROM {{ units }} AS units
WHERE arm IS NOT NULL
