"""From a fine partition to a number of segments, and the hierarchy above them."""

import numpy as np

from msseg.picture.samples import Picture
from msseg.picture.scale import Scale
from msseg.regions.hierarchy import Hierarchy, merged
from msseg.regions.labels import level_sums, relabel
from msseg.regions.pieces import contacts
from msseg.regions.segments.counting import count_segments, island_areas
from msseg.regions.segments.merging import Merges, merge_segments
from msseg.regions.segments.spectra import AREA, Spectra, measure_spectra, sum_spectra
from msseg.runtime.threads import Threads


def build_segments(
    pieces: np.ndarray,
    picture: Picture,
    summed: Scale,
    mean_size: float,
    min_size: int,
    threads: Threads,
) -> Hierarchy:
    """Merge connected pieces, numbered in reading order, into leaves of this mean size.

    The picture is judged on its own scale, and the leaves' levels are summed on `summed`.
    """
    areas, merges = merge_pieces(pieces, picture, measure_spectra(picture), min_size, threads)
    made = count_merges(areas, merges, mean_size)
    owners = merged(len(areas), merges.pairs[:made])
    leaves, later = relabel(pieces, owners), merges.limits[made:]
    sums, heights = level_sums(leaves, picture.on(summed)), np.log(later / later[:1])
    return Hierarchy(leaves, sums, owners[merges.pairs[made:]], heights)


def merge_pieces(
    pieces: np.ndarray, picture: Picture, spectra: Spectra, min_size: int, threads: Threads
) -> tuple[np.ndarray, Merges]:
    """Return the pieces' areas, and all their merges."""
    sides = threads.start(lambda: pieces.ravel()[contacts(pieces)])
    sums = sum_spectra(pieces, picture, spectra)
    return sums[:, AREA].copy(), merge_segments(sums, sides(), min_size)


def count_merges(areas: np.ndarray, merges: Merges, mean_size: float) -> int:
    """Return how many of the merges give this mean size."""
    wanted = count_segments(island_areas(areas, merges.pairs), mean_size)
    return max(len(areas) - 1 - wanted, int(np.count_nonzero(merges.limits == 0)))
