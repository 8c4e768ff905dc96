{% set outcome = layout.outcome.number(d) if layout.outcome else 'NULL' %}
{% set cate = 'CASE WHEN arm = 1 THEN %s - mean0 ELSE mean1 - %s END' % (outcome, outcome) if storage.own_outcome else 'main_group.cate' %}
-- The whole unit table: each unit with the round and the effects of its main group.
SELECT units.*, main_group.round, {{ cate }} AS cate, mu1 - mu0 + shrunk_departure AS cate_smooth
{% if storage.has_intervals %}
     , {{ cate }} + CASE WHEN arm = 1 THEN treated_below ELSE control_below END AS cate_low
     , {{ cate }} + CASE WHEN arm = 1 THEN treated_above ELSE control_above END AS cate_high
{% endif %}
FROM {{ units }} AS units
LEFT JOIN (
    SELECT grp, round, cate, mean0, mean1, shrunk_departure{{ ', control_below, control_above, treated_below, treated_above' if storage.has_intervals }}
    FROM {{ groups }} AS found
) AS main_group ON main_group.grp = units.grp
