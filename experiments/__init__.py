"""Benchmarks, the report's figures, and the fitting of the merge cost. Run them through `make`."""
