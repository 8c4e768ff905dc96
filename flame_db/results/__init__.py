"""Finished runs, as users see them."""
