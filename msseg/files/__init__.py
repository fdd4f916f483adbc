"""Reading, writing and drawing: the only place that knows file formats."""
