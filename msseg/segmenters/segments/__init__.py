"""Even segments of a given mean size, for scenes with any number of bands.

`narrow` finds very fine clusters, `spectra` measures them, and `merging` orders their merges.
"""
