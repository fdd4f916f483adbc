"""One picture, from its samples to its labels."""
