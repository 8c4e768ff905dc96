-- The run's own cells, with what `layers` gives its units. They are all in one subgroup, and have no sampling weights.
SELECT *, 0 AS subgroup, {{ d.literal(1.0) }} AS sampled, 0 AS treated_share FROM {{ cells }} AS cells
