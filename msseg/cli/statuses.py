"""Exit statuses. Wrong usage is click's own, 2."""

DONE, FAILED, INTERRUPTED = 0, 1, 130
