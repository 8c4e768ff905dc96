"""What a run found, as one typed value. docs/reference/tables.md says what each field means."""
