{% from 'matching/_keys.sql' import round_masks %}
-- Each cell with every group whose key it has, under that round's mask.
WITH masks AS (
{{ round_masks(masks, all_words) }}
), masked AS (
    SELECT round, {{ known_by | join(', ') }}{% for word in all_words %}, {{ word }} & kept_{{ word }} AS group_{{ word }}{% endfor +%}
    FROM {{ cells }} AS cells
    CROSS JOIN masks
    WHERE round >= {{ first_round }}
    {{ d.fence }}
)
SELECT masked.{{ known_by | join(', masked.') }}, grp, treated, controls
FROM masked
JOIN {{ groups }} AS found
  ON found.round = masked.round{% for word in all_words %} AND found.{{ word }} = masked.group_{{ word }}{% endfor +%}
