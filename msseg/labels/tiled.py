"""A segmentation in tiles, and taking windows of one.

A window is a `Segmentation` with small tables of its own. Its `numbers` give what its labels are
called in the whole.
"""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from msseg.image.samples import InputImage
from msseg.image.windows import Grid, Shape, Window
from msseg.labels.maps import expand_labels, look_up
from msseg.labels.segmentation import ModeMap, Segmentation, Whole
from msseg.options.plan import Plan, growth_in_pixels
from msseg.runtime.indexing import narrowed
from msseg.runtime.tile_store import Arrays

_TABLE_NAMES = "modes", "bandwidths", "confidence", "scores"  # of a mode map, as they are stored


@dataclass(frozen=True)
class TiledSegmentation:
    """What the pipeline gives, and what is saved: a result that is read one tile at a time.

    A large image's tiles stay in a store on disk. A small image is one tile, in memory.
    """

    plan: Plan
    image: InputImage | None
    whole: Whole
    grid: Grid
    is_tiled: bool  # False for `of`; the grid of a tiled stack may have one cell too
    read_tile: Callable[[int], Segmentation]
    read_labels: Callable[[Window], np.ndarray]  # any window, numbered as in the whole
    read_cells: Callable[[Window], np.ndarray] | None = None  # likewise, with --cells
    busiest_tile: int = 0  # the one where most labels start
    provenance: dict[str, Any] = field(default_factory=dict)
    seconds: float = 0.0
    notices: tuple[str, ...] = ()

    @classmethod
    def of(cls, result: Segmentation) -> "TiledSegmentation":
        """Return a result that is in memory as a single tile."""
        shape = result.labels.shape
        return cls(
            result.plan,
            result.image,
            result.whole,
            Grid(shape, shape),
            is_tiled=False,
            read_tile=lambda index: result,
            read_labels=result.labels.__getitem__,
            read_cells=None if result.grown is None else result.grown.__getitem__,
            provenance=result.provenance,
            seconds=result.seconds,
            notices=result.notices,
        )

    def window(self, window: Window) -> Segmentation:
        """Return the result in a window, with that window of the input image."""
        if not self.is_tiled and window.shape == self.grid.shape:
            part = self.read_tile(0)  # which keeps its clusters, hierarchy and trace
        else:
            indices = self.grid.touching(window)
            part = assemble(window, ((self.grid.window(n), self.read_tile(n)) for n in indices))
        return dataclasses.replace(
            part,
            image=self.image and self.image.part(window),
            provenance=self.provenance,
            seconds=self.seconds,
            notices=self.notices,
        )

    def assembled(self) -> Segmentation:
        """Return the whole result, in memory."""
        return self.window(Window.of(self.grid.shape))

    def without_pixels(self) -> Segmentation:
        """Return all that describes the result, and nothing large: its window of one pixel."""
        return self.window(Window.of((1,) * len(self.grid.shape)))


class Patchwork:
    """An index into tables, pieced together from others. Only rows in use are kept, and row 0."""

    def __init__(self, shape: Shape) -> None:
        self.index = np.zeros(shape, np.int32)
        self._pieces: list[list[np.ndarray]] = []  # each holds some rows of every table
        self._row_count = 1

    def add(
        self, where: Window, index: np.ndarray, tables: Sequence[np.ndarray], taken: Any = True
    ) -> None:
        """Paste an index into its own `tables` at a window, or only its `taken` pixels."""
        in_use = np.zeros(len(tables[0]), bool)
        in_use[index if taken is True else index[taken]] = True
        rows = 1 + np.flatnonzero(in_use[1:])
        new_rows = np.zeros(len(in_use), np.int32)
        new_rows[rows] = np.arange(self._row_count, self._row_count + len(rows))
        np.copyto(self.index[where], look_up(new_rows, index), where=taken)
        if not self._pieces:
            self._pieces.append([table[:1] for table in tables])
        self._pieces.append([table[rows] for table in tables])
        self._row_count += len(rows)

    def tables(self) -> list[np.ndarray]:
        """Return the tables that `index` points into."""
        return [np.concatenate(pieces) for pieces in zip(*self._pieces, strict=True)]


def assemble(window: Window, parts: Iterable[tuple[Window, Segmentation]]) -> Segmentation:
    """Return a window of a result, without its image, from parts that cover it."""
    modes, labels = Patchwork(window.shape), Patchwork(window.shape)
    grown = None
    for place, part in parts:
        shared = window.intersect(place)
        here, there = shared.relative_to(window), shared.relative_to(place)
        modes.add(here, part.modemap.rows[there], part.modemap.tables)
        numbers = part.whole_numbers()
        sums = np.empty((len(numbers), 0)) if part.region_sums is None else part.region_sums
        labels.add(here, part.labels[there], (numbers, sums))
        if part.grown is not None:
            grown = np.zeros(window.shape, np.int64) if grown is None else grown
            grown[here] = part.grown[there]

    # A label that lies in several parts has got a row from each.
    numbers, sums = labels.tables()
    numbers, firsts, ranks = np.unique(numbers, return_index=True, return_inverse=True)
    whole = part.whole
    is_whole = window.shape == whole.shape
    return dataclasses.replace(
        part,
        modemap=ModeMap.without_clusters(modes.index, *modes.tables()),
        labels=look_up(ranks.astype(np.int32), labels.index),
        region_sums=None if part.region_sums is None else sums[firsts],
        numbers=None if is_whole else numbers,
        part_of=None if is_whole else whole,
        grown=grown,
        image=None,
        hierarchy=None,
        trace=None,
    )


def with_grown(
    part: Segmentation, window: Window, read_labels: Callable[[Window], np.ndarray]
) -> Segmentation:
    """Return a window of a result with its objects grown into the background, as `--grow` asks.

    `read_labels` gives any window of the whole, since an object outside may grow into this one.
    """
    settings = part.plan.settings
    if settings.grow is None or part.grown is not None:
        return part
    shape = part.whole.shape
    radii = growth_in_pixels(settings, part.metadata.pixel_size, part.metadata.georeference, shape)
    wider = window.grown(np.ceil(radii).astype(int), shape)
    labels = expand_labels(read_labels(wider), radii)[window.relative_to(wider)]
    return dataclasses.replace(part, grown=labels * (part.modemap.rows > 0))


def flattened(part: Segmentation, axis: int = 0) -> Segmentation:
    """Return a window of a stack that is one pixel thick along this axis, as a flat result."""
    index: tuple = (*[slice(None)] * axis, 0)
    whole = part.whole
    return dataclasses.replace(
        part,
        modemap=part.modemap._replace(rows=part.modemap.rows[index]),
        labels=part.labels[index],
        grown=None if part.grown is None else part.grown[index],
        image=part.image and part.image.part(index),
        numbers=part.whole_numbers(),
        part_of=whole._replace(shape=whole.shape[:axis] + whole.shape[axis + 1 :]),
    )


def slice_of(stack: Segmentation, index: int) -> Segmentation:
    """Return one slice of a stack as a flat result, without its image."""
    shape = stack.labels.shape
    window = Window.of(shape, [slice(index, index + 1)])
    return flattened(assemble(window, [(Window.of(shape), stack)]))


def map_as_arrays(modemap: ModeMap) -> dict[str, np.ndarray]:
    """Return a mode map for storing, without its clusters, and with its rows in a small type."""
    tables = dict(zip(_TABLE_NAMES, modemap.tables, strict=False))
    return {"rows": narrowed(modemap.rows, len(modemap.modes))} | tables


def map_from_arrays(arrays: Arrays) -> ModeMap:
    """Undo `map_as_arrays`. Results of format 1 have no confidence, and up to 5 no scores."""
    tables = {"confidence": arrays["modes"][:, :0], **arrays}
    names = filter(tables.__contains__, _TABLE_NAMES)
    return ModeMap.without_clusters(arrays["rows"], *map(tables.__getitem__, names))


def as_arrays(part: Segmentation) -> Arrays:
    """Return for storing what differs from one window of a result to another."""
    numbers = part.whole_numbers()
    arrays = map_as_arrays(part.modemap)
    arrays |= {"labels": narrowed(part.labels, len(numbers)), "numbers": numbers}
    if part.region_sums is not None:
        arrays["region_sums"] = part.region_sums
    if part.grown is not None:
        arrays["grown"] = narrowed(part.grown, part.count + 1)
    return arrays


def from_arrays(arrays: Arrays, like: Segmentation) -> Segmentation:
    """Undo `as_arrays`, given any other window of the same result."""
    return dataclasses.replace(
        like,
        modemap=map_from_arrays(arrays),
        labels=arrays["labels"].astype(np.int32),
        numbers=arrays["numbers"],
        region_sums=arrays.get("region_sums"),
        grown=arrays.get("grown"),
        part_of=like.whole,
    )
