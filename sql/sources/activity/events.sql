-- The events with their days and times of day. The user's conditions see the columns under their own names.
SELECT flame_day, flame_time_of_day{% for slot in slots %}, flame_{{ slot.sql }} AS {{ slot.sql }}{% endfor +%}
{% for condition in conditions %}
     , CASE WHEN (
{{ condition }}
       ) THEN TRUE ELSE FALSE END AS flame_meets{{ loop.index0 }}
{% endfor %}
FROM (
    SELECT CASE WHEN {{ has_time }} THEN CAST({{ day }} AS BIGINT) END AS flame_day,
           CASE WHEN {{ has_time }} THEN {{ time_of_day }} END AS flame_time_of_day{% for slot in slots %}, {{ slot.sql }} AS flame_{{ slot.sql }}{% endfor +%}
{% for slot in tested %}
         , {{ slot.sql }} AS {{ d.quote(slot.name) }}
{% endfor %}
    FROM {{ rows }} AS events
) AS events
