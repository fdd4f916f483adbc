"""Many pictures at once: finding them, and running them on processes or a Dask cluster."""
