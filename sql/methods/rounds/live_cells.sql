-- Counts that are few enough for the planner to hold.
SELECT {{ (words + counts) | join(', ') }} FROM {{ cells }} AS cells WHERE {{ where }}
