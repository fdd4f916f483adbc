"""Even segments of a given mean size, for scenes with any number of bands."""
