{% set columns = (layout.unit_columns + storage.columns | list) | join(', ') %}
-- Each row with the main group and the weights of its cell. A unit counts toward its own arm's estimand if it has a
-- main group, and stands in for units of the other arm in theirs.
WITH with_cells AS (
    SELECT {{ columns }}, grp, matching, {{ 'comparison' if storage.is_balanced else 'matching' }} AS comparison,
           matching IS NOT NULL AND NOT {{ held_out }} AS is_matched
    FROM {{ scored }} AS units
    LEFT JOIN {{ cells }} AS cells USING ({{ storage.cell_key | join(', ') }})
)
SELECT {{ columns }}, CASE WHEN is_matched THEN grp END AS grp,
       CASE WHEN is_matched THEN 'matched' WHEN arm IS NULL THEN 'excluded' WHEN {{ held_out }} THEN 'holdout' ELSE 'unmatched' END AS status
{% for prefix, weight in (('', 'matching'), ('balanced_', 'comparison')) %}
    {% for estimand, target_arm in (('att', 1), ('atc', 0)) %}
     , CASE WHEN NOT is_matched THEN 0
            WHEN arm <> {{ target_arm }} THEN CAST({{ weight }} AS {{ d.double }})
            WHEN grp IS NOT NULL THEN {{ layout.weight_sql(d) }} ELSE 0 END AS {{ prefix }}{{ estimand }}
    {% endfor %}
{% endfor %}
FROM with_cells
