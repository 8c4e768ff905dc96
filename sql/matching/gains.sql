-- For the balancing factor: the units that each candidate drop would newly match.
SELECT candidate, CAST(sum(treated) AS BIGINT), CAST(sum(control) AS BIGINT)
FROM (
    SELECT candidate, sum({{ u1 }}) AS treated, sum({{ u0 }}) AS control
    FROM {{ cells }} AS cells
    CROSS JOIN (VALUES
{% for option in masks %}
        ({{ loop.index0 }}{% for word in mask.kept %}, CAST({{ option.kept.get(word, 0) }} AS BIGINT){% endfor %}{% for word in mask.flags %}, CAST({{ option.flags.get(word, 0) }} AS BIGINT){% endfor %}){{ ',' if not loop.last }}
{% endfor %}
    ) AS masks (candidate{% for word in mask.kept %}, kept_{{ word }}{% endfor %}{% for word in mask.flags %}, flags_{{ word }}{% endfor %})
    WHERE TRUE{% for word in mask.flags %} AND ({{ word }} & flags_{{ word }}) = 0{% endfor +%}
    GROUP BY candidate{% for word in mask.kept %}, {{ word }} & kept_{{ word }}{% endfor +%}
    HAVING sum(n1) > 0 AND sum(n0) > 0
) AS matched
GROUP BY candidate
