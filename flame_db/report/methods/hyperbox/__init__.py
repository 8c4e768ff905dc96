"""How runs of `methods/hyperbox` are shown."""
