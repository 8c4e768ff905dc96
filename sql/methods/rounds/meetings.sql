{% from 'matching/_keys.sql' import round_masks %}
-- Each cell with every group whose key it has, under that round's mask.
WITH masks AS (
{{ round_masks(masks, all_words) }}
), masked AS (
    SELECT round{% for word in all_words %}, {{ word }}, {{ word }} & kept_{{ word }} AS group_{{ word }}{% endfor +%}
    FROM {{ cells }} AS cells
    CROSS JOIN masks
    {{ d.fence }}
)
SELECT masked.{{ all_words | join(', masked.') }}, grp
FROM masked
JOIN {{ groups }} AS found
  ON found.round = masked.round{% for word in all_words %} AND found.{{ word }} = masked.group_{{ word }}{% endfor +%}
