-- Points with their fold. No model that shapes a unit's box is trained on the unit's own fold.
{% if folds == 1 %}
SELECT *, 0 AS own_fold FROM {{ points }} AS points
{% else %}
SELECT points.*, sample.fold % {{ folds }} AS own_fold
FROM {{ points }} AS points
JOIN {{ sample }} AS sample ON sample.unit = points.unit
{% endif %}
