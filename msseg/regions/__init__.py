"""From clusters to connected regions: pieces, a merge hierarchy, measures and outlines."""
