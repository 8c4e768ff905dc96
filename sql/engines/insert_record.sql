INSERT INTO {{ table }} ({{ values | join(', ') }}) VALUES ({{ values.values() | join(', ') }})
