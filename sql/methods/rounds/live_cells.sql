-- The pool's counts, once they are few enough for the planner to finish the rounds from them.
SELECT {{ (words + counts) | join(', ') }} FROM {{ cells }} AS cells
