"""Points and bandwidths in, modes and clusters out. Knows nothing of images."""
