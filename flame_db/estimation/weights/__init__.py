"""The balanced weights, whose weighted difference in the outcome is the estimate."""
