"""Quick further partitions of a picture at other scales, whose regions vote on its borders."""

from typing import NamedTuple

import numpy as np

from msseg.meanshift.engine import Bandwidths
from msseg.meanshift.fast import FastEngine
from msseg.picture.blur import blur
from msseg.picture.sampling import Sample
from msseg.runtime.threads import Threads


class Look(NamedTuple):
    """Lengths are in pixels of the evidence. Each grid starts elsewhere, so that they differ."""

    stride: int
    offset: int
    position: float  # the bandwidths
    colour: float


# Chosen by two-fold cross-validation within BSDS500's train split.
LOOKS = (
    Look(3, 0, 6, 7),
    Look(4, 1, 12, 3.5),
    Look(3, 2, 8, 5),
    Look(4, 3, 16, 6),
    Look(4, 0, 8, 4),
    Look(5, 0, 10, 8),
)
_SMOOTHING = 0.8  # pixels, before the picture is thinned


def smoothed(lab: np.ndarray) -> np.ndarray:
    return np.moveaxis(blur(np.moveaxis(lab, 2, 0), _SMOOTHING), 0, 2)


def quick_clusters(smooth: np.ndarray, used: np.ndarray, look: Look) -> np.ndarray:
    """Return a blocky partition: positive where `used`, and 0 elsewhere."""
    cells = [(np.arange(side) + look.offset) // look.stride for side in used.shape]
    middles = [
        (np.arange(cell[-1] + 1) * look.stride - look.offset + look.stride // 2).clip(0, side - 1)
        for cell, side in zip(cells, used.shape, strict=True)
    ]
    sample = Sample(look.stride, smooth[np.ix_(*middles)], used[np.ix_(*middles)])
    if not len(points := sample.points()):
        return used.astype(np.int32)
    widths = np.array([[look.position] * 2 + [look.colour] * smooth.shape[2]], float)
    masses, groups = np.ones(len(points)), np.zeros(len(points), np.int32)
    engine = FastEngine(points, masses, widths, "gaussian", "standard", Threads(), sample.steps)
    labels = engine.partition(Bandwidths(widths, groups), "balloon").labels
    return sample.laid_out(labels + 2, 1).take(cells[0], 0).take(cells[1], 1) * used
