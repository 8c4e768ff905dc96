"""Each check is a function from a record to its rows. docs/checks.md describes them. The limits are our own."""
