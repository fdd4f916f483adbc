"""Measure each label of a segmentation, in a form that adds up over windows."""

from typing import Any

import numpy as np

from msseg.image.bands import Layers
from msseg.image.windows import Window, as_volume, row_blocks
from msseg.runtime.indexing import count_pairs
from msseg.runtime.jit import compiled

# The columns of a label's row of measures.
_LABEL = 0
_AREA = 1
_LOWS = 2  # the least x, y and z
_HIGHS = 5  # the greatest
_SUMS = 8  # of x, y and z
GROUND_AREA = 11
_BANDS = 12  # from here on, each band has these:
_COUNT = 0
_SUM = 1
_SQUARES = 2  # summed, about its mean
_LEAST = 3
_GREATEST = 4
_PER_BAND = 5


def measure_labels(
    labels: np.ndarray, numbers: np.ndarray, layers: Layers, at: Window
) -> np.ndarray:
    """Return a row for each label from 1 of a window; `numbers` has what each is in the whole.

    A band may lack data within a label, and is measured where it has some. `GROUND_AREA` is left
    for the caller to fill with a sum over the label's pixels.
    """
    bands = layers.samples.shape[-1]  # none, for a loaded result whose input is gone
    rows = np.zeros((len(numbers), _BANDS + _PER_BAND * bands))
    rows[:, _LABEL] = numbers
    rows[:, _LOWS:_HIGHS] = _of_bands(rows, _LEAST)[:] = np.inf
    _of_bands(rows, _GREATEST)[:] = -np.inf
    _add_positions(as_volume(labels), (0, *at.corner.tolist())[-3:], rows)
    for about_means in (False, True):
        for block in row_blocks(layers.samples):
            block_labels = labels[block].ravel()
            values = layers.with_nan(layers.samples[block]).reshape(len(block_labels), bands)
            _add_values(block_labels, values, about_means, rows)
    return rows[1:]


def pool_measures(rows: np.ndarray) -> np.ndarray:
    """Combine the rows that several windows gave for each label, and sort them by label."""
    rows = rows[np.argsort(rows[:, _LABEL], stable=True)]
    labels, starts, parts = np.unique(rows[:, _LABEL], return_index=True, return_counts=True)
    if len(labels) == len(rows):
        return rows
    with np.errstate(all="ignore"):
        pooled = np.add.reduceat(rows, starts)
        # The squares were about each part's own mean, and must be about the pooled one.
        gaps = np.nan_to_num(_means(rows) - _means(pooled).repeat(parts, axis=0))
        _of_bands(pooled, _SQUARES)[:] += np.add.reduceat(_of_bands(rows, _COUNT) * gaps**2, starts)
    pooled[:, _LABEL] = labels
    pooled[:, _LOWS:_HIGHS] = np.minimum.reduceat(rows[:, _LOWS:_HIGHS], starts)
    pooled[:, _HIGHS:_SUMS] = np.maximum.reduceat(rows[:, _HIGHS:_SUMS], starts)
    _of_bands(pooled, _LEAST)[:] = np.minimum.reduceat(_of_bands(rows, _LEAST), starts)
    _of_bands(pooled, _GREATEST)[:] = np.maximum.reduceat(_of_bands(rows, _GREATEST), starts)
    return pooled


def shape_columns(rows: np.ndarray, axes: str = "xy") -> dict[str, np.ndarray]:
    """Return label, area or volume, inclusive bounding box and centroid."""
    places = {"label": _LABEL, "volume" if "z" in axes else "area": _AREA}
    for end, first in (("min", _LOWS), ("max", _HIGHS)):
        places |= {f"{axis}_{end}": first + k for k, axis in enumerate(axes)}
    columns = {name: rows[:, place].astype(np.int64) for name, place in places.items()}
    centroids = rows[:, _SUMS:GROUND_AREA].T / rows[:, _AREA]
    return columns | {f"centroid_{axis}": centroids[k] for k, axis in enumerate(axes)}


def band_statistics(rows: np.ndarray) -> dict[str, np.ndarray]:
    """Return the (bands, labels) mean, std (divisor n), min, max and sum; NaN without data."""
    counts = _of_bands(rows, _COUNT)
    with np.errstate(invalid="ignore"):
        statistics = {"mean": _means(rows), "std": np.sqrt(_of_bands(rows, _SQUARES) / counts)}
    for name, column in (("min", _LEAST), ("max", _GREATEST), ("sum", _SUM)):
        statistics[name] = np.where(counts, _of_bands(rows, column), np.nan)
    return {name: values.T for name, values in statistics.items()}


def radius_of(size: Any, axes: int) -> Any:
    """Return the radius of a disc of this area, or with three axes of a ball of this volume."""
    return np.cbrt(0.75 * size / np.pi) if axes == 3 else np.sqrt(size / np.pi)


def count_bandwidths(
    labels: np.ndarray, numbers: np.ndarray, rows: np.ndarray, table: np.ndarray
) -> np.ndarray:
    """Return a histogram of each label's bandwidths, sorted by label.

    A row holds a label, a number of its pixels, and the bandwidths `table[rows]` of those.
    """
    if (table[1:] == table[1:2]).all():
        areas = np.bincount(labels.ravel())[1:]
        return np.column_stack([numbers[1:], areas, table[1:2].repeat(len(areas), axis=0)])
    pairs, counts = count_pairs(labels, rows)
    counted = np.column_stack([numbers[pairs[:, 0]], counts, table[pairs[:, 1]]])
    return counted[np.argsort(pairs[:, 0], stable=True)]


def median_bandwidths(counted: np.ndarray) -> np.ndarray:
    """Return the (features, labels) float32 medians of what `count_bandwidths` gave."""
    _, labels = np.unique(counted[:, 0], return_inverse=True)
    counts = counted[:, 1]
    areas = np.bincount(labels, counts)
    # The ranks of each label's two middle pixels, among those of all the labels.
    middles = np.cumsum(areas) - areas + [(areas - 1) // 2, areas // 2]
    medians = []
    for widths in counted[:, 2:].T.astype(np.float32):
        order = np.lexsort([widths, labels])
        places = np.searchsorted(np.cumsum(counts[order]), middles, side="right")
        medians.append(widths[order][places].mean(axis=0))
    return np.array(medians)


def _of_bands(rows: np.ndarray, column: int) -> np.ndarray:
    return rows[:, _BANDS + column :: _PER_BAND]


def _means(rows: np.ndarray) -> np.ndarray:
    return _of_bands(rows, _SUM) / _of_bands(rows, _COUNT)


@compiled
def _add_positions(labels: np.ndarray, corner: tuple[int, int, int], rows: np.ndarray) -> None:
    """Add each pixel to its label's area, bounding box and sums. `corner` is in z, y and x."""
    for z in range(labels.shape[0]):
        for y in range(labels.shape[1]):
            for x in range(labels.shape[2]):
                row = rows[np.uint32(labels[z, y, x])]
                row[_AREA] += 1
                for axis, place in enumerate((corner[2] + x, corner[1] + y, corner[0] + z)):
                    row[_LOWS + axis] = min(row[_LOWS + axis], place)
                    row[_HIGHS + axis] = max(row[_HIGHS + axis], place)
                    row[_SUMS + axis] += place


@compiled
def _add_values(
    labels: np.ndarray, values: np.ndarray, about_means: bool, rows: np.ndarray
) -> None:
    """Add to each band's count, sum and extremes; or in a second pass to its squares."""
    for i in range(len(labels)):
        row = rows[np.uint32(labels[i])]
        for k in range(values.shape[1]):
            value = values[i, k]
            at = _BANDS + _PER_BAND * k
            if not np.isfinite(value):
                continue
            if about_means:
                row[at + _SQUARES] += (value - row[at + _SUM] / row[at + _COUNT]) ** 2
            else:
                row[at + _COUNT] += 1
                row[at + _SUM] += value
                row[at + _LEAST] = min(row[at + _LEAST], value)
                row[at + _GREATEST] = max(row[at + _GREATEST], value)
