-- Everyone in each box. A box lies within one block, so only that block is searched.
SELECT points.unit, boxes.grp, coalesce(owners.grp = boxes.grp, FALSE) AS is_main
FROM {{ points }} AS points
LEFT JOIN {{ owners }} AS owners ON owners.cell = points.cell AND owners.arm = points.arm AND owners.own_fold = points.own_fold
JOIN {{ boxes }} AS boxes ON boxes.block = points.block
{% for at in closed %}
    AND f{{ at }} BETWEEN low{{ at }} AND high{{ at }}
{% endfor %}
