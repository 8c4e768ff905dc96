"""The run catalogue, publishing and clean-up."""
