-- New rows' covariates as the numbers that the scores take, in the rows' own order.
SELECT unit{% for value in values %}, {{ value }} AS f{{ loop.index0 }}{% endfor %} FROM {{ rows }} ORDER BY unit
