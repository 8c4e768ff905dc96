"""How runs of `methods/score_tree` are shown."""
