"""Count the pixels that are left out because only some of their bands lack data.

Clouds on each date of a stack add up, until little of the scene is left. The counts of windows add.
"""

from collections.abc import Sequence

import numpy as np

from msseg.image.bands import Layers, is_no_data
from msseg.image.windows import row_blocks

# The counts are of all the pixels, of those that some bands cost, and then of those by band.
_PIXELS = 0
_LOST = 1
_BANDS = 2

_MIN_SHARE = 0.05  # of the image; less is the ragged edge that a scene's bands always have
_MAX_NAMED = 3


def count_gaps(layers: Layers, chosen: Sequence[int], used: np.ndarray | None) -> np.ndarray:
    """Count what the chosen bands' gaps cost an image or a window, whose `used` pixels remain."""
    counts = np.zeros(_BANDS + len(chosen), np.int64)
    counts[_PIXELS] = np.prod(layers.samples.shape[:-1])
    if used is None or len(chosen) == 1:
        return counts
    for rows in row_blocks(layers.samples):
        left_out = layers.samples[rows][~used[rows]][:, chosen]
        missing = left_out != left_out  # NaN
        for fill in layers.fills:
            missing |= is_no_data(left_out, fill)
        for column, band in enumerate(chosen):
            if (no_data := layers.bands[band].no_data) is not None:
                missing[:, column] |= is_no_data(left_out[:, column], no_data)
        missing = missing[missing.any(axis=1) & ~missing.all(axis=1)]
        counts[_LOST] += len(missing)
        counts[_BANDS:] += missing.sum(axis=0)
    return counts


def spell_gaps(counts: np.ndarray, layers: Layers, chosen: Sequence[int]) -> str | None:
    """Say how much the gaps cost and which bands cost most, unless that is little."""
    shares = counts / counts[_PIXELS]
    if shares[_LOST] < _MIN_SHARE:
        return None
    costs = []
    for column in np.argsort(-counts[_BANDS:], stable=True)[:_MAX_NAMED]:
        band = chosen[column]
        if counts[_BANDS + column]:
            name = layers.bands[band].name or f"band {layers.numbers[band]}"
            costs.append(f"{name} ({shares[_BANDS + column]:.0%})")
    return (
        f"{shares[_LOST]:.0%} of it is left out, where only some bands have data; the largest gaps"
        f" are in {', '.join(costs)}, and --bands can do without those"
    )
