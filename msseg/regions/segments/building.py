"""From a fine partition to a number of segments, and the hierarchy above them."""

import numpy as np

from msseg.picture.samples import Picture
from msseg.picture.scale import Scale
from msseg.regions.hierarchy import Hierarchy, merged
from msseg.regions.labels import level_sums, relabel
from msseg.regions.pieces import contacts
from msseg.regions.segments.counting import count_segments, island_areas
from msseg.regions.segments.merging import merge_segments
from msseg.regions.segments.spectra import AREA, measure_spectra, sum_spectra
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
    sides = threads.start(lambda: pieces.ravel()[contacts(pieces)])
    sums = sum_spectra(pieces, picture, measure_spectra(picture))
    areas = sums[:, AREA].copy()
    pairs, limits = merge_segments(sums, sides(), min_size)
    wanted = count_segments(island_areas(areas, pairs), mean_size)
    made = max(len(sums) - 1 - wanted, int(np.count_nonzero(limits == 0)))
    owners = merged(len(sums), pairs[:made])
    leaves, later = relabel(pieces, owners), limits[made:]
    heights = np.log(later / later[:1])
    return Hierarchy(leaves, level_sums(leaves, picture.on(summed)), owners[pairs[made:]], heights)
