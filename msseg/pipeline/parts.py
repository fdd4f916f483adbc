"""Put windows of a result together, or take a window of one."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from msseg.labels.maps import look_up
from msseg.picture.windows import Window
from msseg.pipeline.modemap import TABLES, ModeMap
from msseg.pipeline.segmentation import Segmentation
from msseg.runtime.indexing import narrowed
from msseg.runtime.tile_store import Arrays


class Patchwork:
    """An index into tables, pieced together from others. Only rows in use are kept, and row 0."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.index = np.zeros(shape, np.int32)
        self._rows: list[list[np.ndarray]] = []
        self._count = 1

    def add(
        self, where: Window, index: np.ndarray, tables: Sequence[np.ndarray], taken: Any = True
    ) -> None:
        in_use = np.zeros(len(tables[0]), bool)
        in_use[index if taken is True else index[taken]] = True
        rows = 1 + np.flatnonzero(in_use[1:])
        places = np.zeros(len(in_use), np.int32)
        places[rows] = np.arange(self._count, self._count + len(rows))
        np.copyto(self.index[where], look_up(places, index), where=taken)
        self._rows = self._rows or [[table[:1] for table in tables]]
        self._rows.append([table[rows] for table in tables])
        self._count += len(rows)

    def tables(self) -> list[np.ndarray]:
        return [np.concatenate(column) for column in zip(*self._rows, strict=True)]


def assemble(window: Window, parts: Iterable[tuple[Window, Segmentation]]) -> Segmentation:
    """Return a window of a result, without its picture, from parts that cover it."""
    modes, labels = Patchwork(window.shape), Patchwork(window.shape)
    for place, part in parts:
        shared = window.meet(place)
        here, there = shared.within(window), shared.within(place)
        modes.add(here, part.modemap.rows[there], part.modemap.tables)
        numbers = part.whole_numbers()
        sums = np.empty((len(numbers), 0)) if part.region_sums is None else part.region_sums
        labels.add(here, part.labels[there], (numbers, sums))
    numbers, sums = labels.tables()
    numbers, firsts, ranks = np.unique(numbers, return_index=True, return_inverse=True)
    whole = part.whole
    is_whole = window.shape == whole.shape
    return dataclasses.replace(
        part,
        modemap=without_clusters(modes.index, *modes.tables()),
        labels=look_up(ranks.astype(np.int32), labels.index),
        region_sums=None if part.region_sums is None else sums[firsts],
        numbers=None if is_whole else numbers,
        part_of=None if is_whole else whole,
        picture=None,
        hierarchy=None,
    )


def window_of(found: Segmentation, window: Window) -> Segmentation:
    part = assemble(window, [(Window.of(found.labels.shape), found)])
    return dataclasses.replace(part, picture=found.picture and found.picture.part(window))


def flattened(found: Segmentation, axis: int = 0) -> Segmentation:
    """Return a window of a stack that is one pixel thick along this axis, as a flat result."""
    index: tuple = (*[slice(None)] * axis, 0)
    whole = found.whole
    return dataclasses.replace(
        found,
        modemap=found.modemap._replace(rows=found.modemap.rows[index]),
        labels=found.labels[index],
        picture=found.picture and found.picture.part(index),
        numbers=found.whole_numbers(),
        part_of=whole._replace(shape=whole.shape[:axis] + whole.shape[axis + 1 :]),
    )


def slice_of(found: Segmentation, index: int) -> Segmentation:
    """Return a slice as a flat result, without its picture."""
    held = Window.of(found.labels.shape)
    flat = flattened(assemble(Window.of(held.shape, [slice(index, index + 1)]), [(held, found)]))
    return dataclasses.replace(flat, grown=None if found.grown is None else found.grown[index])


def without_clusters(
    rows: np.ndarray, modes: np.ndarray, bandwidths: np.ndarray, confidence: np.ndarray
) -> ModeMap:
    return ModeMap(rows, modes, bandwidths, confidence, np.zeros(len(modes), np.int32))


def map_as_arrays(modemap: ModeMap) -> dict[str, np.ndarray]:
    rows = narrowed(modemap.rows, len(modemap.modes))
    return {"rows": rows, **dict(zip(TABLES, modemap.tables, strict=True))}


def map_from_arrays(arrays: Arrays) -> ModeMap:
    confidence = arrays.get("confidence", arrays["modes"][:, :0])
    return without_clusters(arrays["rows"], arrays["modes"], arrays["bandwidths"], confidence)


def as_arrays(part: Segmentation) -> Arrays:
    """Return what differs from one window of a result to another."""
    numbers = part.whole_numbers()
    arrays = map_as_arrays(part.modemap)
    arrays |= {"labels": narrowed(part.labels, len(numbers)), "numbers": numbers}
    return arrays | ({} if part.region_sums is None else {"region_sums": part.region_sums})


def from_arrays(arrays: Arrays, like: Segmentation) -> Segmentation:
    return dataclasses.replace(
        like,
        modemap=map_from_arrays(arrays),
        labels=arrays["labels"].astype(np.int32),
        numbers=arrays["numbers"],
        region_sums=arrays.get("region_sums"),
        part_of=like.whole,
    )
