-- For the balancing factor: the units that each candidate drop would newly match.
WITH masks AS (
    -- The bits of each word that a candidate keeps, and those that flag a missing value among them.
    SELECT * FROM (VALUES
{% for option in masks %}
        ({{ loop.index0 }}
        {%- for word in mask.kept %}, CAST({{ option.kept.get(word, 0) }} AS BIGINT){% endfor %}
        {%- for word in mask.flags %}, CAST({{ option.flags.get(word, 0) }} AS BIGINT){% endfor %}){{ ',' if not loop.last }}
{% endfor %}
    ) AS listed (candidate{% for word in mask.kept %}, kept_{{ word }}{% endfor %}{% for word in mask.flags %}, flags_{{ word }}{% endfor %})
), would_match AS (
    SELECT candidate, sum({{ unmatched.treated }}) AS new_treated, sum({{ unmatched.control }}) AS new_controls
    FROM {{ cells }} AS cells
    CROSS JOIN masks
    WHERE TRUE{% for word in mask.flags %} AND ({{ word }} & flags_{{ word }}) = 0{% endfor +%}
    GROUP BY candidate{% for word in mask.kept %}, {{ word }} & kept_{{ word }}{% endfor +%}
    HAVING sum(treated) > 0 AND sum(controls) > 0
)
SELECT candidate, CAST(sum(new_treated) AS BIGINT), CAST(sum(new_controls) AS BIGINT)
FROM would_match
GROUP BY candidate
