"""Adaptive hyper-boxes: for each unit, a box of covariate values in which the outcome hardly varies."""
