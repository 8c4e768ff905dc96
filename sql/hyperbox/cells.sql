-- A run of blocks' distinct points and counts. No outcome is read.
SELECT cell, min(block) AS block, min(leaf) AS leaf, CAST(sum(arm) AS BIGINT) AS n1, CAST(sum(1 - arm) AS BIGINT) AS n0
{% for at in range(width) %}
    , min(f{{ at }}) AS f{{ at }}
{% endfor %}
FROM {{ points }}
WHERE block > {{ after }} AND block <= {{ last }}
GROUP BY cell
ORDER BY cell
