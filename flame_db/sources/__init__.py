"""Tables, files and frames; the roles, levels and bins of their columns."""
