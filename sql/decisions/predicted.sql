-- The units that take part, with a model's predictions of their outcome without treatment and with it.
SELECT {{ columns | join(', ') }}, {{ predictions.control }} AS mu0, {{ predictions.treated }} AS mu1
FROM {{ units }} AS units
WHERE arm IS NOT NULL
