"""Saved results: their record and state, putting them in place, and loading them."""
