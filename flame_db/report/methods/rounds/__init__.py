"""How runs of `methods/rounds` are shown."""
