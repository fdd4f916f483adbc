"""An image in memory: its samples and their levels, its windows, and its place on the ground."""
