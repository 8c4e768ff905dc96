"""How runs of `methods/nearest` are shown."""
