"""Run mean shift in each tile, and compose the tiles' modes and clusters in any window.

Two tiles need not quite agree where they overlap, since the fast engine approximates. So a pixel is
taken from the tile that its mode lies in: a disagreement then follows a border between modes, and
not the tiles' straight edge. Two tiles' clusters are one if they bring a pixel to one mode.
"""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import numpy as np

from msseg.image.colour_spaces import Pixels
from msseg.image.display import Display
from msseg.image.samples import InputImage
from msseg.image.windows import Window
from msseg.labels.maps import first_pixels, look_up, relabel
from msseg.labels.segmentation import BACKGROUND, Metadata, ModeMap, Segmentation
from msseg.labels.tiled import Patchwork, map_as_arrays, map_from_arrays
from msseg.method.solver import smallest_bandwidths
from msseg.options.plan import Plan
from msseg.options.tiling import Tiling
from msseg.runtime.indexing import count_pairs, unite
from msseg.runtime.progress import Listener
from msseg.runtime.scheduler import Scheduler
from msseg.runtime.threads import Threads
from msseg.runtime.tile_store import Arrays, TileStore
from msseg.segmenters import segmenter_for
from msseg.segmenters.base import Counts, Segmenter

_SAME_MODE = 0.5  # in the smallest bandwidths; two tiles' modes that are nearer count as one


class Run(NamedTuple):
    """One image that is being segmented: all that the work on a tile needs."""

    plan: Plan
    segmenter: Segmenter
    pixels: Pixels  # of the whole image, on the norm that the bandwidths are in
    display: Display
    store: TileStore
    climb_step: str  # the name under which the tiles' modes are stored
    threads: Threads
    listener: Listener

    @property
    def image(self) -> InputImage:
        return self.pixels.image

    @property
    def tiling(self) -> Tiling:
        return self.plan.tiling

    def for_tiles(self) -> "Run":
        """Return this run as each tile gets it. One of many gets one thread, and can be pickled."""
        if not self.tiling.is_tiled:
            return self
        return self._replace(
            segmenter=segmenter_for(self.plan.settings),  # without what it saw of the whole image
            pixels=dataclasses.replace(self.pixels, image=self.image.without_statistics()),
            threads=Threads(),
            listener=Listener(),
        )

    def climbed(self, index: int) -> Arrays:
        """Return what `climb_tile` gave for a tile."""
        return self.store.get(self.climb_step, index)

    def only_tile(self) -> tuple[ModeMap, np.ndarray]:
        """Return the modes and clusters of an image of one tile, which `climb_tile` stored."""
        climbed = self.climbed(0)
        fields = {name: climbed[name] for name in ModeMap._fields if name in climbed}
        return ModeMap(**fields), climbed["labels"]

    def segmentation(self, modemap: ModeMap, labels: np.ndarray) -> Segmentation:
        """Return modes and labels as a result of this run."""
        metadata = Metadata.of(self.image)
        return Segmentation(self.plan, modemap, labels, self.display, metadata, self.image)


def climb_tiles(run: Run, scheduler: Scheduler) -> Counts:
    """Store each tile's modes and clusters, and return the counts for the whole image."""
    tiles = len(run.tiling.grid)
    scheduler.run(run.climb_step, functools.partial(climb_tile, run.for_tiles()), tiles)
    counts = [climbed["counts"] for climbed in map(run.climbed, range(tiles)) if climbed]
    return Counts(*np.sum(counts, axis=0).tolist())


def climb_tile(run: Run, index: int) -> Arrays:
    """Run mean shift on a tile and its margin, and return the outcome within the tile's reach.

    That is the fields of a `ModeMap`, each pixel's cluster as "labels", and the tile's `Counts`.
    A tile that is all masked gives nothing.
    """
    tiling = run.tiling
    # Each of these holds the one before. For an image of one tile, all three are the image.
    tile = tiling.grid.window(index)
    zone = tiling.around(index, tiling.margins.reach)  # whose modes are kept
    window = tiling.around(index, tiling.margins.climb)  # whose pixels climb
    if run.image.mask is not None and not run.image.mask[tile].any():
        return {}

    pixels = _pixels_in(run.pixels, window)
    plan = run.plan if run.plan.given is None else run.plan._replace(given=run.plan.given[window])
    modemap = run.segmenter.find_modes(pixels, plan, run.threads, run.listener)
    modemap = modemap._replace(rows=modemap.rows[zone.relative_to(window)])
    modemap.modes[:, : len(window)] += window.corner[::-1].astype(np.float32)  # x comes first
    labels = relabel(modemap.rows, modemap.clusters)
    arrays = {"labels": labels, "counts": np.array(_count(labels, modemap, tile.relative_to(zone)))}

    if tiling.is_tiled:
        arrays |= _for_neighbours(run, index, modemap, labels)
    if run.plan.keeps_modes:
        modemap = modemap.in_range_units(pixels, run.plan.settings)
    else:
        modemap = _bandwidths_only(modemap, len(run.plan.features))
    if tiling.is_tiled:
        return arrays | map_as_arrays(modemap)
    # A lone tile keeps its mode map whole, for `Run.only_tile`.
    return arrays | {name: array for name, array in modemap._asdict().items() if array is not None}


def compose_clusters(run: Run, window: Window) -> np.ndarray:
    """Return the clusters in any window, numbered in reading order."""
    shares = _shares(run, window)
    offsets = np.cumsum([0, *(share.climbed["label_count"][0] for share in shares)], dtype=np.int32)
    clusters = np.zeros(window.shape, np.int32)
    for share, offset in zip(shares, offsets[:-1], strict=True):
        own = share.climbed["labels"][share.there]
        np.add(own, offset, out=clusters[share.here], where=share.taken & (own > 0))
    links = [np.empty((0, 2), int)]
    for first, second in itertools.combinations(range(len(shares)), 2):
        links.append(_same_clusters(run, shares[first], shares[second]) + offsets[[first, second]])
    return relabel(clusters, unite(offsets[-1] + 1, np.concatenate(links)))


def compose_modes(run: Run, window: Window) -> ModeMap:
    """Return the modes, bandwidths and confidence in any window."""
    plan = run.plan
    widths = (
        len(plan.features) if plan.keeps_modes else 0,
        len(plan.features),
        len(plan.selected()) if plan.measures_confidence else 0,
    )
    # An empty first piece gives the tables their row 0, even if every tile here is masked.
    masked_rows: list[np.ndarray] = [np.full((1, width), np.nan, np.float32) for width in widths]
    if plan.settings.objects:
        masked_rows.append(np.full(1, np.nan, np.float32))  # the scores
    nowhere = Window.of((0,) * len(window))
    patchwork = Patchwork(window.shape)
    patchwork.add(nowhere, np.zeros(nowhere.shape, np.int32), masked_rows)
    for share in _shares(run, window):
        modemap = map_from_arrays(share.climbed)
        patchwork.add(share.here, modemap.rows[share.there], modemap.tables, share.taken)
    return ModeMap.without_clusters(patchwork.index, *patchwork.tables())


def _pixels_in(pixels: Pixels, window: Window) -> Pixels:
    """Return a window of the pixels. It has no mask if it leaves none out."""
    image = pixels.image.part(window)
    if image.mask is not None and image.mask.all():
        image = dataclasses.replace(image, mask=None)
    return dataclasses.replace(pixels, image=image)


def _count(labels: np.ndarray, modemap: ModeMap, tile: Window) -> Counts:
    """Count the pixels in a tile of these maps, and the clusters that start there."""
    if tile.shape == labels.shape:
        clusters = labels.max()
    else:
        clusters = tile.holds(np.unravel_index(first_pixels(labels), labels.shape)).sum()
    rows = modemap.rows[tile]
    if modemap.scores is None:
        return Counts(int(clusters), int(np.count_nonzero(rows)), doubtful=0)
    scores = modemap.scores[rows[rows > BACKGROUND]]
    return Counts(int(clusters), len(scores), int((1 - scores).sum()))


def _for_neighbours(
    run: Run, index: int, modemap: ModeMap, labels: np.ndarray
) -> dict[str, np.ndarray]:
    """Return what composing needs of a tile, besides its maps."""
    tiling, reach = run.tiling, run.tiling.margins.reach
    tile, zone = tiling.grid.window(index), tiling.around(index, reach)
    mode_positions = np.rint(modemap.modes.T[: len(tile)][::-1])
    arrays = {
        "label_count": np.array([labels.max()]),  # within its reach
        "claimed": look_up(tile.holds(mode_positions), modemap.rows),  # the mode is in the tile
    }
    # The modes of the pixels that another tile reaches as well.
    for other in tiling.grid.touching(tiling.around(index, 2 * reach)):
        if other != index:
            shared = zone.intersect(tiling.around(other, reach))
            arrays[f"shared_{other}"] = modemap.modes[modemap.rows[shared.relative_to(zone)]]
    return arrays


def _bandwidths_only(modemap: ModeMap, features: int) -> ModeMap:
    """Drop the modes, and keep one row for each distinct set of bandwidths and confidence."""
    joined = np.hstack([modemap.bandwidths, modemap.confidence])
    masked_row, distinct, places = joined[:1], joined[1:2], np.zeros(len(joined) - 1, int)
    if (joined[1:] != distinct).any():
        distinct, places = np.unique(joined[1:], axis=0, return_inverse=True)
    rows = look_up(np.concatenate([[0], 1 + places.ravel()], dtype=np.int32), modemap.rows)
    table = np.concatenate([masked_row, distinct])
    bandwidths, confidence = np.hsplit(table, modemap.bandwidths.shape[1:])
    # Bands that were reduced to components share the last one's bandwidths.
    columns = np.minimum(np.arange(features), bandwidths.shape[1] - 1)
    return ModeMap.without_clusters(rows, bandwidths[:, :0], bandwidths[:, columns], confidence)


class _Share(NamedTuple):
    """What one tile gives to a window."""

    tile: int
    climbed: Arrays
    here: Window  # the pixels that it reaches, in the window
    there: Window  # and in its own arrays
    taken: np.ndarray  # which of those pixels are taken from it


def _shares(run: Run, window: Window) -> list[_Share]:
    """Share out a window's pixels: to the first tile that claims each, or else the last near it."""
    tiling, reach = run.tiling, run.tiling.margins.reach
    owners = np.full(window.shape, -1, np.int16)
    is_claimed = np.zeros(window.shape, bool)
    reaching: list[tuple[int, Arrays, Window, Window]] = []
    for index in tiling.grid.touching(window.grown(reach, tiling.grid.shape)):
        climbed = run.climbed(index)
        if not climbed:
            continue
        zone = tiling.around(index, reach)
        shared = window.intersect(zone)
        here, there = shared.relative_to(window), shared.relative_to(zone)
        claimed = climbed["claimed"][there]
        offered = ~is_claimed[here]
        if run.plan.background is not None:  # which no tile claims, so each keeps its own
            is_own = np.zeros(zone.shape, bool)
            is_own[tiling.grid.window(index).relative_to(zone)] = True
            offered &= claimed | is_own[there]
        np.copyto(owners[here], len(reaching), where=offered)
        is_claimed[here] |= claimed
        reaching.append((index, climbed, here, there))
    return [
        _Share(index, climbed, here, there, owners[here] == place)
        for place, (index, climbed, here, there) in enumerate(reaching)
    ]


def _same_clusters(run: Run, first: _Share, second: _Share) -> np.ndarray:
    """Return the pairs of two tiles' clusters that bring some pixel to the same mode."""
    first_zone = run.tiling.around(first.tile, run.tiling.margins.reach)
    second_zone = run.tiling.around(second.tile, run.tiling.margins.reach)
    shared = first_zone.intersect(second_zone)
    if not shared.size:
        return np.empty((0, 2), int)
    gaps = first.climbed[f"shared_{second.tile}"] - second.climbed[f"shared_{first.tile}"]
    gaps /= smallest_bandwidths(run.plan.domains)[: gaps.shape[-1]]
    same = np.einsum("...k,...k->...", gaps, gaps) <= _SAME_MODE**2
    return count_pairs(
        first.climbed["labels"][shared.relative_to(first_zone)][same],
        second.climbed["labels"][shared.relative_to(second_zone)][same],
    )[0]
