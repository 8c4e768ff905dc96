-- Each row's effect by a method's own rule, which knows the covariates by their names.
SELECT flame_unit AS unit, {{ rule }} AS effect, CAST(NULL AS {{ d.double }}) AS prognosis
FROM (SELECT unit AS flame_unit{% for name, slot in slots.items() %}, {{ slot.sql }} AS {{ d.quote(name) }}{% endfor %} FROM {{ rows }} AS source) AS named
