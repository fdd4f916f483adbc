"""Each pixel's mode, bandwidths and cluster, held as one index into short tables."""

from typing import NamedTuple

import numpy as np

from msseg.options.norms import range_norm
from msseg.options.settings import Settings
from msseg.picture.lab import to_lab
from msseg.picture.spaces import Pixels

# Further rows of a map of objects: the background, and what stands out from it but is no object.
GROUND, UNCLEAR = 1, 2
TABLES = "modes", "bandwidths", "confidence"


class ModeMap(NamedTuple):
    """Row 0 of each table is for masked pixels.

    A result of several tiles has only zeros in `clusters`. Its segments keep no modes either,
    so that table has no columns.
    """

    rows: np.ndarray  # (H, W) int32, each pixel's row of the tables
    modes: np.ndarray  # (rows, features) float32
    bandwidths: np.ndarray  # (rows, features) float32
    # (rows, domains of several scales) float32: the mean less the deviation over a row's pixels,
    # which share their bandwidths and their mode. It has no columns unless it was measured.
    confidence: np.ndarray
    clusters: np.ndarray  # (rows,) int32
    # (rows,) the chance that a row is no whole object, if they were just found; it is not saved
    doubtful: np.ndarray | None = None

    @property
    def tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those that any part of a result keeps, as named in TABLES."""
        return self.modes, self.bandwidths, self.confidence


def in_range_units(modemap: ModeMap, pixels: Pixels, settings: Settings) -> ModeMap:
    """Restate the modes in levels of the range, and give components back as bands."""
    norm = range_norm(settings, len(pixels.picture.bands))
    as_it_is = pixels.axes is None and pixels.picture.norm.ranges == norm.ranges
    axes = len(pixels.picture.shape)
    if as_it_is or modemap.modes.shape[1] == axes:
        return modemap
    levels = pixels.decoded(modemap.modes[1:, axes:])
    levels = norm.converted(levels, pixels.picture.norm).astype(np.float32, copy=False)
    modes, bandwidths = modemap.modes.copy(), modemap.bandwidths
    if more := axes + levels.shape[1] - modes.shape[1]:  # there are more bands than components
        modes, bandwidths = (np.pad(t, [(0, 0), (0, more)], "edge") for t in (modes, bandwidths))
    modes[1:, axes:] = to_lab(levels) if pixels.lab else levels
    return modemap._replace(modes=modes, bandwidths=bandwidths)
