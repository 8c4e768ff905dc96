SELECT flame_group, dimension, low, high FROM {{ table }} WHERE flame_group IN ({{ groups | join(', ') }})
