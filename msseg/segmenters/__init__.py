"""The ways of grouping pixels. Each folder has a `grouping.py` with the class of its name."""
