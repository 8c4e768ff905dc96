-- For each arm: its units, and how many of them have an event in some window.
SELECT units.is_treated, count(*), count(measured.unit)
FROM (SELECT unit, {{ is_treated }} AS is_treated FROM {{ units }} AS units WHERE {{ where }}) AS units
LEFT JOIN {{ measured }} AS measured ON measured.unit = units.unit
GROUP BY units.is_treated
