"""Times to an event: weighted Kaplan-Meier curves, and the effects that are read from them."""
