"""Segment a large picture tile by tile, so that the tiles do not show.

All that is chosen for a picture comes from its statistics, and is settled first. Then:

1. `climbing`: each tile finds modes and clusters, with a margin around it.
2. `composing`, `merging`: each tile merges the clusters of all tiles around it, again with a
   margin. Where merging stops is settled from the counts of all tiles, and each is cut there.
3. `stitching`, `numbering`: what crosses a seam is joined, and all is numbered in reading order.

Steps leave their arrays in a store, so they can run anywhere and be resumed. Only what touches a
seam is ever held for all the tiles at once, unless `coarsening` has to finish very large regions.
"""
