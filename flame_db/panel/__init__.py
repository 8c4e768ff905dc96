"""Matched difference-in-differences: every start's comparison, stacked into one table and matched once."""
