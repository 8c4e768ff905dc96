"""Decides what each round matches on. Pure Python: it knows no SQL and no engine."""
