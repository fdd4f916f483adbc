"""A segmentation as plain data, and what is done with label maps: merging, measuring, scoring."""
