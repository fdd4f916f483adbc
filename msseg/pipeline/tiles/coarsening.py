"""Go on merging, on one graph of all the tiles' regions, to sizes that no overlap could hold."""

from collections.abc import Iterator

import numpy as np

from msseg.labels.maps import pool_rows
from msseg.labels.pieces import contacts, number_borders
from msseg.picture.samples import Picture
from msseg.pipeline.run import Run
from msseg.pipeline.tiles.numbering import Numbered, Numbering


def describe_nodes(run: Run, nodes: np.ndarray, picture: Picture) -> dict[str, np.ndarray]:
    """Return a tile's part of the graph."""
    border_of, sides = number_borders(nodes.ravel()[contacts(nodes)])
    borders = np.column_stack([sides, np.bincount(border_of)])
    return {"judged": run.grouping.node_sums(nodes, picture), "borders": borders}


def coarsen(run: Run, numbering: Numbering) -> Iterator[Numbered]:
    owners, shown = _merge_all(run, numbering)
    sums = pool_rows(shown, owners)
    leading = np.diff(np.maximum.accumulate(owners), prepend=0) > 0
    for numbers, _, leads in numbering:
        yield Numbered(
            owners[numbers].astype(np.int64), sums[owners[numbers]], leads & leading[numbers]
        )


def _merge_all(run: Run, numbering: Numbering) -> tuple[np.ndarray, np.ndarray]:
    """Return each label's region, and its sums of displayed levels."""
    size = numbering.count + 1
    shown, judged = np.zeros((size, 1 + len(run.picture.bands))), None
    parts = [numbering.borders_across_seams()]
    for index, (numbers, sums, _) in enumerate(numbering):
        if cut := run.store.get("cut", index):
            judged = np.zeros((size, cut["judged"].shape[1])) if judged is None else judged
            np.add.at(judged, numbers[1:], cut["judged"][1:])
            shown[numbers] = sums
            parts.append(np.column_stack([numbers[cut["borders"][:, :2]], cut["borders"][:, 2]]))
    assert judged is not None
    borders = np.concatenate(parts, dtype=np.int32)
    return run.grouping.merge_nodes(judged, borders[borders[:, 0] != borders[:, 1]]), shown
