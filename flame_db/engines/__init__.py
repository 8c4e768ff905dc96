"""Everything that differs between databases."""
