-- A run is recorded before it makes any table, so that a dead run's tables can be found.
INSERT INTO {{ runs }} ({{ values | join(', ') }}) VALUES ({{ values.values() | join(', ') }})
