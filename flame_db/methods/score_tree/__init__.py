"""The two-score tree: match on propensity and prognostic scores, and grow a tree of effects on them."""
