"""Each pixel's mode, bandwidths and cluster, held as one index into short tables."""

from typing import NamedTuple

import numpy as np

from msseg.meanshift.cells import cell_keys
from msseg.meanshift.engine import Bandwidths, Partition
from msseg.meanshift.narrow import partition_pixels
from msseg.picture.lab import to_lab
from msseg.picture.sampling import Sample
from msseg.picture.scale import Scale
from msseg.picture.spaces import Pixels
from msseg.picture.upsampling import upsample
from msseg.runtime.indexing import number, number_pairs
from msseg.runtime.threads import Threads

_SAME_MODE = 0.25  # bandwidths; nearer modes of one cluster pool their votes for a pixel
_COLOUR_VOTE = 0.5  # of a typical colour bandwidth
_FARTHEST = 1e30  # levels; a float32 holds this

# Further rows of a map of objects: the background, and what stands out from it but is no object.
GROUND, UNCLEAR = 1, 2
TABLES = "modes", "bandwidths", "confidence"


class ModeMap(NamedTuple):
    """Row 0 of each table is for masked pixels.

    A result of several tiles keeps no clusters, so all are 0. Its segments keep no modes either,
    so that table has no columns.
    """

    rows: np.ndarray  # (H, W) int32, each pixel's row of the tables
    modes: np.ndarray  # (rows, features) float32
    bandwidths: np.ndarray  # (rows, features) float32
    # (rows, domains of several scales) float32: the mean less the deviation over a row's pixels,
    # which share their bandwidths and their mode. It has no columns unless it was measured.
    confidence: np.ndarray
    clusters: np.ndarray  # (rows,) int32
    doubtful: np.ndarray | None = None  # (rows,), of objects that were just found; it is not saved

    @property
    def tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those that any part of a result keeps, as named in TABLES."""
        return self.modes, self.bandwidths, self.confidence


def map_modes(
    bandwidths: Bandwidths,
    leads: list[np.ndarray],
    sample: Sample,
    pixels: Pixels,
    threads: Threads,
    partition: Partition,
) -> ModeMap:
    """Lay a partition of a sample's points out over the whole picture."""
    typical = np.sort(bandwidths.table, axis=0)[len(bandwidths.table) // 2]
    modes = partition.modes.astype(np.float32)
    kinds = partition.ends
    if sample.stride > 1:
        kinds = number(cell_keys(modes, _SAME_MODE * typical, partition.clusters))[0][kinds]
    rows, firsts = number_pairs(kinds, bandwidths.groups)
    index = upsample(sample.laid_out(rows + 1), sample, pixels, _COLOUR_VOTE * typical[2:], threads)
    ends, masked = partition.ends[firsts], np.full((1, len(typical)), np.nan)
    confidence = np.full((1 + len(firsts), len(leads)), np.nan, np.float32)
    for domain, lead in enumerate(leads):
        mean, square = (np.bincount(rows, each) / np.bincount(rows) for each in (lead, lead**2))
        confidence[1:, domain] = (mean - np.sqrt((square - mean**2).clip(0))).clip(0).round(2)
    return ModeMap(
        index,
        np.concatenate([masked, modes[ends]], dtype=np.float32),
        np.concatenate([masked, bandwidths.table[bandwidths.groups[firsts]]], dtype=np.float32),
        confidence,
        np.concatenate([[0], partition.clusters[ends] + 1], dtype=np.int32),
    )


def map_narrow_modes(sample: Sample, widths: np.ndarray, threads: Threads) -> ModeMap:
    """Climb from every pixel with the narrow engine."""
    rows, modes, clusters = partition_pixels(sample.levels, sample.used, widths, threads)
    bandwidths = np.tile(widths.astype(np.float32), (len(modes), 1))
    modes[0] = bandwidths[0] = np.nan
    return ModeMap(rows, modes, bandwidths, modes[:, :0], clusters)


def in_range_units(modemap: ModeMap, pixels: Pixels, range_scale: Scale) -> ModeMap:
    """Restate the modes in levels of the range, and give components back as bands."""
    as_it_is = pixels.axes is None and pixels.picture.scale.ranges == range_scale.ranges
    if as_it_is or modemap.modes.shape[1] == 2:
        return modemap
    levels = pixels.decoded(modemap.modes[1:, 2:])
    levels = range_scale.converted(levels, pixels.picture.scale).clip(-_FARTHEST, _FARTHEST)
    levels = levels.astype(np.float32)
    modes = np.full((len(modemap.modes), 2 + levels.shape[1]), np.nan, np.float32)
    modes[1:, :2], modes[1:, 2:] = modemap.modes[1:, :2], to_lab(levels) if pixels.lab else levels
    features = np.minimum(np.arange(modes.shape[1]), modemap.bandwidths.shape[1] - 1)
    return modemap._replace(modes=modes, bandwidths=modemap.bandwidths[:, features])
