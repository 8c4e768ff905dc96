"""The SQL side of matching: keys, cells, rounds and groups."""
