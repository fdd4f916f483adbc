"""One map of modes and clusters from the tiles' own, in any window.

Two tiles need not quite agree where they overlap, since the fast engine approximates. So a pixel
is taken from the tile that its mode lies in: any disagreement then follows a border between modes,
and not the tiles' straight edge. Two tiles' clusters are one if they bring a pixel to one mode.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from msseg.labels.maps import relabel
from msseg.method.solving import smallest_bandwidths
from msseg.picture.windows import Window
from msseg.pipeline.modemap import TABLES, ModeMap
from msseg.pipeline.parts import Patchwork, without_clusters
from msseg.pipeline.run import Run
from msseg.runtime.indexing import count_pairs, unite
from msseg.runtime.tile_store import Arrays

_SAME_MODE = 0.5  # smallest bandwidths


class _Share(NamedTuple):
    """What one tile gives to a window."""

    tile: int
    arrays: Arrays
    here: Window  # in the window
    there: Window  # in the tile's arrays
    taken: np.ndarray


def compose_clusters(run: Run, window: Window) -> np.ndarray:
    """Return the clusters in a window, in reading order."""
    shares, clusters = _shares(run, window), np.zeros(window.shape, np.int32)
    starts = np.cumsum([0, *(share.arrays["counts"][0] for share in shares)], dtype=np.int32)
    for (_, arrays, here, there, taken), start in zip(shares, starts, strict=False):
        own = arrays["clusters"][there]
        np.add(own, start, out=clusters[here], where=taken & (own > 0))
    links = [np.empty((0, 2), int)]
    for pair in itertools.combinations(range(len(shares)), 2):
        links += (each + starts[list(pair)] for each in _links(run, *(shares[k] for k in pair)))
    return relabel(clusters, unite(starts[-1] + 1, np.concatenate(links)))


def compose_modes(run: Run, window: Window) -> ModeMap:
    patchwork, plan = Patchwork(window.shape), run.plan
    features, decided = len(plan.features), run.with_confidence * len(plan.selected())
    columns = features * run.grouping.keeps_tiled_modes, features, decided
    blank = [np.full((1, count), np.nan, np.float32) for count in columns]
    nothing = Window.of((0,) * len(window))
    patchwork.add(nothing, np.zeros(nothing.shape, np.int32), blank)
    for _, arrays, here, there, taken in _shares(run, window):
        patchwork.add(here, arrays["rows"][there], [arrays[name] for name in TABLES], taken)
    return without_clusters(patchwork.index, *patchwork.tables())


def _shares(run: Run, window: Window) -> list[_Share]:
    """A pixel goes to the first tile that reaches and claims it, or else the last to reach it."""
    layout = run.layout
    owners, settled = np.full(window.shape, -1, np.int16), np.zeros(window.shape, bool)
    shares: list[tuple[int, Arrays, Window, Window]] = []
    for index in layout.grid.touching(window.grown(layout.reach, layout.grid.shape)):
        if arrays := run.climbed(index):
            zone = layout.around(index, layout.reach)
            here, there = window.meet(zone).within(window), window.meet(zone).within(zone)
            offered = ~settled[here]
            if run.grouping.background is not None:  # no tile claims it: each has its own
                at_home = np.zeros(zone.shape, bool)
                at_home[layout.grid.window(index).within(zone)] = True
                offered &= arrays["claimed"][there] | at_home[there]
            np.copyto(owners[here], len(shares), where=offered)
            settled[here] |= arrays["claimed"][there]
            shares.append((index, arrays, here, there))
    return [_Share(*share, owners[share[2]] == place) for place, share in enumerate(shares)]


def _links(run: Run, one: _Share, other: _Share) -> Iterator[np.ndarray]:
    zones = [run.layout.around(share.tile, run.layout.reach) for share in (one, other)]
    if (shared := zones[0].meet(zones[1])).size:
        gaps = one.arrays[f"shared_{other.tile}"] - other.arrays[f"shared_{one.tile}"]
        gaps /= smallest_bandwidths(run.plan.domains)[: gaps.shape[-1]]
        same = np.einsum("...k,...k->...", gaps, gaps) <= _SAME_MODE**2
        ours, theirs = (
            share.arrays["clusters"][shared.within(zone)][same]
            for share, zone in zip((one, other), zones, strict=True)
        )
        yield count_pairs(ours, theirs)[0]
