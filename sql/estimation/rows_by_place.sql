-- What is stored for each unit, where all that depends on its groups is kept by place.
SELECT {{ (layout.unit_columns + further) | join(', ') }}, place, control_prediction AS mu0, treated_prediction AS mu1
FROM {{ scored }} AS units
