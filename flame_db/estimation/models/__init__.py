"""The default models of the outcome and the treatment: learned on a bounded sample, and scored in SQL."""
