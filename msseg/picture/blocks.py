"""Work on a large array a few rows at a time."""

import math
from collections.abc import Iterator

import numpy as np

_BLOCK_SAMPLES = 1 << 18


def row_blocks(samples: np.ndarray, most: int = _BLOCK_SAMPLES) -> Iterator[slice]:
    """Cut an array into runs of rows small enough for their temporaries to stay in cache."""
    step = max(1, most // max(1, math.prod(samples.shape[1:])))
    for top in range(0, len(samples), step):
        yield slice(top, min(top + step, len(samples)))
