"""Groups in, effects out: one `Estimator` for each value of --outcome-model."""
