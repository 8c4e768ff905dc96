-- The influence of the units or clusters that also shaped the outcome model.
SELECT * FROM {{ influence }} AS influence
WHERE anchor IS NOT NULL{{ ' AND subgroup = %d' % subgroup if subgroup is not none }}
