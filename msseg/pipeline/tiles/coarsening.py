"""Go on merging, on one graph of all the tiles' regions, to sizes that no overlap could hold."""

from collections.abc import Iterator

import numpy as np

from msseg.picture.samples import Picture
from msseg.pipeline.tiles.job import Job
from msseg.pipeline.tiles.numbering import Numbered, Numbering
from msseg.regions.hierarchy import merged
from msseg.regions.labels import level_sums, pool_rows
from msseg.regions.pieces import absorb, contacts, number_borders
from msseg.regions.segments.building import count_merges
from msseg.regions.segments.merging import merge_segments
from msseg.regions.segments.spectra import AREA, sum_spectra


def is_unfinished(job: Job) -> bool:
    settings, layout = job.recipe.plan.settings, job.layout
    wanted, reached = (settings.mean_size, settings.min_size), (layout.mean_size, layout.min_size)
    return wanted != reached and not settings.objects


def describe_nodes(job: Job, nodes: np.ndarray, picture: Picture) -> dict[str, np.ndarray]:
    """Return a tile's part of the graph."""
    picture = picture.on(job.judged)
    border_of, sides = number_borders(nodes.ravel()[contacts(nodes)])
    sums = (
        level_sums(nodes, picture)
        if job.spectra is None
        else sum_spectra(nodes, picture, job.spectra)
    )
    return {"judged": sums, "borders": np.column_stack([sides, np.bincount(border_of)])}


def coarsen(job: Job, numbering: Numbering) -> Iterator[Numbered]:
    owners, shown = _merge_all(job, numbering)
    sums = pool_rows(shown, owners)
    leading = np.diff(np.maximum.accumulate(owners), prepend=0) > 0
    for numbers, _, leads in numbering:
        yield Numbered(
            owners[numbers].astype(np.int64), sums[owners[numbers]], leads & leading[numbers]
        )


def _merge_all(job: Job, numbering: Numbering) -> tuple[np.ndarray, np.ndarray]:
    """Return each label's region, and its sums of displayed levels."""
    settings, size = job.recipe.plan.settings, numbering.count + 1
    shown, judged = np.zeros((size, 1 + len(job.picture.bands))), None
    parts = [numbering.borders_across_seams()]
    for index, (numbers, sums, _) in enumerate(numbering):
        if cut := job.shelf.get("cut", index):
            judged = np.zeros((size, cut["judged"].shape[1])) if judged is None else judged
            np.add.at(judged, numbers[1:], cut["judged"][1:])
            shown[numbers] = sums
            parts.append(np.column_stack([numbers[cut["borders"][:, :2]], cut["borders"][:, 2]]))
    assert judged is not None
    borders = np.concatenate(parts, dtype=np.int32)
    borders = borders[borders[:, 0] != borders[:, 1]]
    sides, least = borders[:, :2].copy(), settings.min_size or 1
    if not settings.mean_size:
        return absorb(judged, sides, least), shown
    areas = judged[:, AREA].copy()
    merges = merge_segments(judged, sides, least, borders[:, 2])
    return merged(size, merges.pairs[: count_merges(areas, merges, settings.mean_size)]), shown
