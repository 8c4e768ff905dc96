-- One box's closed sides. NULL is open.
SELECT dimension, low, high FROM {{ boxes }} WHERE flame_group = {{ group }}
