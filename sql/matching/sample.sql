-- What a model sees of some units.
SELECT unit, arm, draw, {{ layout.outcome_sql(d) }} AS outcome, {{ layout.weight_sql(d) }} AS sampling_weight, {{ layout.all_words | join(', ') }},
       {{ layout.fold(d) }} AS fold
{% for field in layout.binned %}
    , {{ field.number(d) }} AS {{ field.slot.sql }}
{% endfor %}
{% for name, value in layout.given_scores(d).items() %}
    , {{ value }} AS given_{{ name }}
{% endfor %}
{% for column in more | default([]) %}
    , {{ column }}
{% endfor %}
FROM {{ units }} AS units
WHERE {{ where }}
