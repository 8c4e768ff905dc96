"""Weights, effects, intervals and balance, the same for every method."""
