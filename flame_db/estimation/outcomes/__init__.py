"""Outcomes that the matching did not see: further ones, placebos, and those that came later."""
