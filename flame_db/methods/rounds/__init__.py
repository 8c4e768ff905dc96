"""FLAME, DAME and the hybrid: exact matching on ever fewer covariates."""
