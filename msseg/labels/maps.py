"""Number a label map, and sum over its labels."""

import numpy as np

from msseg.picture.blocks import row_blocks
from msseg.picture.samples import Picture
from msseg.runtime.jit import compiled


def relabel(index: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return `table[index]` numbered from 1 by first appearance in reading order; 0 stays 0."""
    labels = np.empty(index.shape, np.int32)
    numbers = np.zeros(int(table.max()) + 1, np.int32)
    _relabel(
        np.ascontiguousarray(index, np.int32).ravel(),
        table.astype(np.int32),
        numbers,
        labels.ravel(),
    )
    return labels


def first_places(labels: np.ndarray) -> np.ndarray:
    """Return the flat position where each label from 1 appears, if they are in reading order."""
    places = np.empty(int(labels.max(initial=0)), np.int64)
    _first_places(np.ascontiguousarray(labels, np.int32).ravel(), places)
    return places


def look_up(table: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Return `table[index]`, without the 64-bit copy of a whole index that NumPy would make."""
    found = np.empty(index.shape + table.shape[1:], table.dtype)
    for rows in row_blocks(index):
        np.take(table, index[rows], axis=0, out=found[rows], mode="clip")
    return found


def level_sums(labels: np.ndarray, picture: Picture) -> np.ndarray:
    """Return a row for each label from 0: its pixel count, then each channel's sum of levels."""
    sums = np.zeros((int(labels.max()) + 1, 1 + picture.samples.shape[-1]))
    for rows in row_blocks(picture.samples):
        levels = picture.levels(np.s_[rows, :])
        _add_levels(labels[rows].ravel(), levels.reshape(-1, levels.shape[-1]), sums)
    return sums


def pool_rows(rows: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Add up the rows of each label."""
    return np.column_stack([np.bincount(labels, column) for column in rows.T])


@compiled
def _relabel(index: np.ndarray, table: np.ndarray, numbers: np.ndarray, labels: np.ndarray) -> None:
    count = 0
    for i in range(len(index)):
        value = table[np.uint32(index[i])]
        if value and not numbers[np.uint32(value)]:
            count += 1
            numbers[value] = count
        labels[i] = numbers[np.uint32(value)]


@compiled
def _first_places(labels: np.ndarray, places: np.ndarray) -> None:
    count = 0
    for i in range(len(labels)):
        if labels[i] > count:
            places[count] = i
            count += 1


@compiled
def _add_levels(labels: np.ndarray, levels: np.ndarray, sums: np.ndarray) -> None:
    for i in range(len(labels)):
        label = np.uint32(labels[i])
        sums[label, 0] += 1
        for k in range(levels.shape[1]):
            sums[label, 1 + k] += levels[i, k]
