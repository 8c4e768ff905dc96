-- For each group and arm (1 treated, 0 control): its members' sums, and those of its main members.
SELECT arms.grp, min(round) AS round, min(first_unit) AS first_unit,
       sum(modelled) / sum(m) AS modelled, sum(remodelled) / sum(m) AS remodelled
{% for arm in (1, 0) %}
{% for column in ('n', 's', 'ss', 'y', 'y_variance', 'e', 'e_variance', 'main', 'm', 'mm') %}
    , max(CASE WHEN arm = {{ arm }} THEN {{ column }}{{ ' ELSE 0' if column in ('n', 'main') }} END) AS {{ column }}{{ arm }}
{% endfor %}
{% endfor %}
{% for column in given %}
    , min(found.{{ column }}) AS {{ column }}
{% endfor %}
FROM (
{% set main = 'FILTER (WHERE is_main)' if matches.overlapping else '' %}
    SELECT grp, arm, min(units.unit) AS first_unit,
           count(*) AS n, sum(s) AS s, sum(s * s) AS ss,
           sum(s * y) / sum(s) AS y, var_samp(y) AS y_variance,
           sum(s * e) / sum(s) AS e, var_samp(e) AS e_variance,
           count(*) {{ main }} AS main,
           coalesce(sum(s) {{ main }}, 0) AS m, coalesce(sum(s * s) {{ main }}, 0) AS mm,
           sum(s * modelled) {{ main }} AS modelled, sum(s * (mu1 - mu0)) {{ main }} AS remodelled
    FROM {{ scored }} AS units
    JOIN {{ matches.members }} AS members
      ON {% for key in matches.on %}members.{{ key }} = units.{{ key }}{{ ' AND ' if not loop.last }}{% endfor +%}
    WHERE arm IS NOT NULL AND NOT held_out
    GROUP BY grp, arm
) AS arms
JOIN {{ matches.groups }} AS found ON found.grp = arms.grp
GROUP BY arms.grp
