"""One image, from its samples to its labels."""
