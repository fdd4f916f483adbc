"""Measure each label of a segmentation, in a form that adds up over windows."""

import numpy as np

from msseg.picture.bands import Layers, holds
from msseg.picture.blocks import row_blocks
from msseg.picture.windows import Window
from msseg.runtime.indexing import count_pairs
from msseg.runtime.jit import compiled

# Columns of a label's measures. Each band then has a count, a sum, and squares about its mean.
_LABEL, _AREA, _LOWS, _HIGHS, _SUMS, GROUND_AREA, AT_MASK, _BANDS = 0, 1, 2, 4, 6, 8, 9, 10


def measure_labels(
    labels: np.ndarray, numbers: np.ndarray, layers: Layers, at: Window
) -> np.ndarray:
    """Return a row for each label from 1 of a window; `numbers` has what each is in the whole.

    A band may lack data within a label, and is measured where it has some. `GROUND_AREA` and
    `AT_MASK` are left for the caller to fill with sums over the label's pixels.
    """
    rows = np.zeros((len(numbers), _BANDS + 3 * layers.samples.shape[2]))
    rows[:, _LABEL], rows[:, _LOWS:_HIGHS] = numbers, np.inf
    _add_places(labels, at[1].start, at[0].start, rows)
    for about_means in (False, True):
        for block in row_blocks(layers.samples):
            samples = layers.samples[block]
            with np.errstate(invalid="ignore"):
                values = samples.astype(np.float64, order="C")
            for fill in layers.fills:
                values[holds(samples, fill)] = np.nan
            for k, band in enumerate(layers.bands):
                if band.no_data is not None:
                    values[holds(samples[..., k], band.no_data), k] = np.nan
            _add_values(labels[block], values, about_means, rows)
    return rows[1:]


def pool_measures(rows: np.ndarray) -> np.ndarray:
    """Return one row a label, in their order."""
    rows = rows[np.argsort(rows[:, _LABEL], stable=True)]
    labels, starts, parts = np.unique(rows[:, _LABEL], return_index=True, return_counts=True)
    if len(labels) == len(rows):
        return rows
    with np.errstate(all="ignore"):
        pooled = np.add.reduceat(rows, starts)
        gaps = np.nan_to_num(_means(rows) - _means(pooled).repeat(parts, axis=0))
        pooled[:, _BANDS + 2 :: 3] += np.add.reduceat(rows[:, _BANDS::3] * gaps**2, starts)
    pooled[:, _LABEL] = labels
    pooled[:, _LOWS:_HIGHS] = np.minimum.reduceat(rows[:, _LOWS:_HIGHS], starts)
    pooled[:, _HIGHS:_SUMS] = np.maximum.reduceat(rows[:, _HIGHS:_SUMS], starts)
    return pooled


def shape_columns(rows: np.ndarray) -> dict[str, np.ndarray]:
    """Return label, area, inclusive bounding box and centroid."""
    names = ["label", "area", "x_min", "y_min", "x_max", "y_max"]
    columns = dict(zip(names, rows[:, :_SUMS].T.astype(np.int64, order="C"), strict=True))
    x, y = rows[:, _SUMS:GROUND_AREA].T / rows[:, _AREA]
    return columns | {"centroid_x": x, "centroid_y": y}


def channel_moments(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (bands, labels) means and deviations (divisor n), in the input's own units."""
    with np.errstate(invalid="ignore"):
        return _means(rows).T, np.sqrt(rows[:, _BANDS + 2 :: 3] / rows[:, _BANDS::3]).T


def count_bandwidths(
    labels: np.ndarray, numbers: np.ndarray, rows: np.ndarray, table: np.ndarray
) -> np.ndarray:
    """Return rows of a label, some of its pixels' count, and their `table[rows]`; by label."""
    if (table[1:] == table[1]).all():
        areas = np.bincount(labels.ravel())[1:]
        return np.column_stack([numbers[1:], areas, table[1:2].repeat(len(areas), axis=0)])
    pairs, counts = count_pairs(labels, rows)
    found = np.column_stack([numbers[pairs[:, 0]], counts, table[pairs[:, 1]]])
    return found[np.argsort(pairs[:, 0], stable=True)]


def median_bandwidths(counted: np.ndarray) -> np.ndarray:
    """Return the (features, labels) float32 medians of what `count_bandwidths` gave."""
    labels, counts = np.unique(counted[:, 0], return_inverse=True)[1], counted[:, 1]
    areas = np.bincount(labels, counts)
    middles = np.cumsum(areas) - areas + [(areas - 1) // 2, areas // 2]
    medians = []
    for widths in counted[:, 2:].T.astype(np.float32):
        order = np.lexsort([widths, labels])
        places = np.searchsorted(np.cumsum(counts[order]), middles, side="right")
        medians.append(widths[order][places].mean(axis=0))
    return np.array(medians)


def _means(rows: np.ndarray) -> np.ndarray:
    return rows[:, _BANDS + 1 :: 3] / rows[:, _BANDS::3]


@compiled
def _add_places(labels: np.ndarray, left: int, top: int, rows: np.ndarray) -> None:
    for y in range(labels.shape[0]):
        for x in range(labels.shape[1]):
            row = rows[np.uint32(labels[y, x])]
            row[_AREA] += 1
            for axis, place in enumerate((left + x, top + y)):
                row[_LOWS + axis] = min(row[_LOWS + axis], place)
                row[_HIGHS + axis] = max(row[_HIGHS + axis], place)
                row[_SUMS + axis] += place


@compiled
def _add_values(
    labels: np.ndarray, values: np.ndarray, about_means: bool, rows: np.ndarray
) -> None:
    height, width, bands = values.shape
    for y in range(height):
        for x in range(width):
            row = rows[np.uint32(labels[y, x])]
            for k in range(bands):
                value, at = values[y, x, k], _BANDS + 3 * k
                if not np.isfinite(value):
                    continue
                if about_means:
                    row[at + 2] += (value - row[at + 1] / row[at]) ** 2
                else:
                    row[at] += 1
                    row[at + 1] += value
