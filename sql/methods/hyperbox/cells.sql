-- A run of blocks' distinct points, their counts, and how many units of each fold and arm want a box there.
-- No outcome is read.
SELECT cell, min(block) AS block, min(leaf) AS leaf, CAST(sum(arm) AS BIGINT) AS treated, CAST(sum(1 - arm) AS BIGINT) AS controls
{% for fold in range(folds) %}
{% for arm in (0, 1) %}
    , count(CASE WHEN is_owner AND own_fold = {{ fold }} AND arm = {{ arm }} THEN 1 END) AS owners{{ fold }}_{{ arm }}
{% endfor %}
{% endfor %}
{% for at in range(width) %}
    , min(f{{ at }}) AS f{{ at }}
{% endfor %}
FROM {{ points }}
WHERE block > {{ after }} AND block <= {{ last }}
GROUP BY cell
ORDER BY cell
