-- Cells meet their groups once, at the end. Without replacement a cell is only in the first.
{% set keys %}{% for word in all_words %}masked.{{ word }}{{ ', ' if not loop.last }}{% endfor %}{% endset %}
SELECT {{ keys }},
{% if replace %}
       grp, grp = min(grp) OVER (PARTITION BY {{ keys }}) AS is_main
{% else %}
       min(grp) AS grp, TRUE AS is_main
{% endif %}
FROM (
    SELECT round{% for word in all_words %}, {{ word }}, {{ word }} & kept_{{ word }} AS group_{{ word }}{% endfor +%}
    FROM {{ cells }} AS cells
    CROSS JOIN (VALUES
{% for round, mask in masks.items() %}
        ({{ round }}{% for word in all_words %}, CAST({{ mask.kept.get(word, 0) }} AS BIGINT){% endfor %}){{ ',' if not loop.last }}
{% endfor %}
    ) AS masks (round{% for word in all_words %}, kept_{{ word }}{% endfor %})
    {{ d.fence }}
) AS masked
JOIN {{ groups }} AS found
  ON found.round = masked.round{% for word in all_words %} AND found.{{ word }} = masked.group_{{ word }}{% endfor +%}
{% if not replace %}
GROUP BY {{ keys }}
{% endif %}
