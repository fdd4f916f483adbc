"""The report's method on any points: bandwidth selection by stability."""
