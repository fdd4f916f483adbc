"""Benchmarks, the report's figures, and the training of the merge cost. Run them through `make`."""
