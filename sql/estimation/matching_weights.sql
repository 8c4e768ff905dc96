{% set member, weight = matches.member, cells.layout.weight_sql(d) %}
-- Each cell with its main group, and with the weight of each of its units: as a `target` of its own arm's estimand, and
-- for `matching` the other arm in that arm's.
{% if matches.weighted %}
WITH by_member AS (
    SELECT {{ member }}, grp, comparison_weight AS control_share, comparison_weight AS treated_share
    FROM {{ matches.members }} AS members
)
{% else %}
WITH places AS (
    SELECT {{ member }}, arm, sum({{ cells.size }} * {{ weight }}) AS weight, sum({{ cells.size }} * {{ weight }} * {{ weight }}) AS squared_weight
    {% if has_usual_weights %}
         , sum(usual_weight) AS usual_weight
    {% endif %}
    FROM {{ cells.table }} AS cells
    GROUP BY {{ member }}, arm
), by_group AS (
    SELECT grp
    {% for arm, name in ((0, 'control'), (1, 'treated')) %}
         , sum(CASE WHEN arm = {{ arm }} THEN weight END) AS {{ name }}_weight
         , sum(CASE WHEN arm = {{ arm }} AND is_main THEN weight ELSE 0 END) AS {{ name }}_main_weight
         , sum(CASE WHEN arm = {{ arm }} AND is_main THEN squared_weight ELSE 0 END) AS {{ name }}_main_squares
        {% if has_usual_weights %}
         , sum(CASE WHEN arm = {{ arm }} THEN usual_weight END) AS {{ name }}_usual_weight
        {% endif %}
    {% endfor %}
    FROM {{ matches.members }} AS members
    JOIN places USING ({{ member }})
    GROUP BY grp
), by_member AS (
    -- A group's controls share the weight of those of its treated whose main group it is, and the other way round.
    SELECT {{ member }}, min(CASE WHEN is_main THEN grp END) AS grp
    {% for name, other in (('control', 'treated'), ('treated', 'control')) %}
         , sum({{ other }}_main_weight / {{ name }}_weight) AS {{ name }}_share
         , sum({{ other }}_main_squares / ({{ name }}_weight * {{ name }}_weight)) AS {{ name }}_squared_shares
        {% if has_usual_weights %}
         , sum({{ other }}_main_weight / {{ name }}_usual_weight) AS {{ name }}_usual_share
        {% endif %}
    {% endfor %}
    FROM {{ matches.members }} AS members
    JOIN by_group USING (grp)
    WHERE control_weight > 0 AND treated_weight > 0
    GROUP BY {{ member }}
)
{% endif %}
SELECT cells.*, by_member.grp, control_share IS NOT NULL AS is_matched,
       CASE WHEN by_member.grp IS NULL THEN 0 ELSE {{ weight }} END AS target,
       coalesce({{ weight }} * CASE WHEN arm = 1 THEN treated_share ELSE control_share END, 0) AS matching
{% if has_usual_weights %}
     -- Dividing by a small group's own sum would undo sampling weights that follow the outcome. Its usual sum does not.
     , coalesce({{ weight }} * CASE WHEN arm = 1 THEN treated_usual_share ELSE control_usual_share END, 0) AS unbalanced
{% endif %}
{% if with_reuse %}
     -- The part of its squared weight that comes from standing in more than once.
     , {{ weight }} * {{ weight }} * CASE WHEN arm = 1 THEN treated_share * treated_share - treated_squared_shares
                                          ELSE control_share * control_share - control_squared_shares END AS reuse
{% endif %}
FROM {{ cells.table }} AS cells
LEFT JOIN by_member ON by_member.{{ member }} = cells.{{ member }}
