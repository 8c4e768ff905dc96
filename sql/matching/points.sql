{% from 'matching/_keys.sql' import masked, complete %}
-- Units with their covariates as plain numbers. One that lacks an --exact value has no stratum, and is left out.
SELECT unit, arm, draw, {{ layout.outcome_sql(d) }} AS outcome, {{ layout.weight_sql(d) }} AS sampling_weight{% if exact.kept %}, {{ masked(exact, named=true) }}{% endif +%}
{% for value in values %}
    , {{ value }} AS f{{ loop.index0 }}
{% endfor %}
FROM {{ units }} AS units
WHERE arm IS NOT NULL AND {{ where }} AND {{ complete(exact) }}
