-- Each row's predicted effect and its outcome without treatment, in the outcome's own units.
SELECT unit, {{ d.literal(factor) }} * (
{% if proportional %}
           {{ d.literal(1 - proportional.blend) }} * new_lift
         + {{ d.literal(proportional.blend) }} * new_relative_lift * (greatest(new_prognosis + {{ d.literal(centre) }}, 0) + {{ d.literal(proportional.floor) }})
{% else %}
           new_lift
{% endif %}
       ){{ ' + %s' % d.literal(habit_correction) if habit_correction }} AS effect,
       {{ d.literal(unit) }} * (new_prognosis + {{ d.literal(centre) }}) AS prognosis
FROM {{ scored }} AS scored
