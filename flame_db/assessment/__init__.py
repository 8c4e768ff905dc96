"""Judges models of treatment effects by the outcome differences of matched pairs."""
