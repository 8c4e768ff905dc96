-- Some columns' values: all of them, or a sample that decides how much is sorted and never a result.
SELECT {% for value in values %}{{ value }} AS value{{ loop.index0 }}{{ ', ' if not loop.last }}{% endfor +%}
FROM {{ rows }} AS source
{% if share < 1 %}
WHERE random() < {{ d.literal(share) }}
{% endif %}
