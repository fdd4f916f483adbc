"""An image in memory: its samples, their levels, its place, and pixels as points."""
