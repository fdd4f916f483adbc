"""Merge clusters into regions as people see them, by a cost that was trained on photographs.

1. `evidence` measures colour, texture and edges at each pixel.
2. `leaves` cleans the clusters into superpixels, and `graph` sums the evidence over those.
3. `merging` merges them by the `cost`, and lets several partitions vote on the last merges.

`hierarchy` takes these steps.
"""
