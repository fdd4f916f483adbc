"""Measure each label of a segmentation, in a form that adds up over windows."""

import numpy as np

from msseg.image.bands import Layers, is_no_data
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
AT_MASK = 12  # the pixels beside a masked one
_BANDS = 13  # each band then has a count, a sum, and a sum of squares about its mean


def measure_labels(
    labels: np.ndarray, numbers: np.ndarray, layers: Layers, at: Window
) -> np.ndarray:
    """Return a row for each label from 1 of a window; `numbers` has what each is in the whole.

    A band may lack data within a label, and is measured where it has some. `GROUND_AREA` and
    `AT_MASK` are left for the caller to fill with sums over the label's pixels.
    """
    bands = layers.samples.shape[-1]  # none, for a loaded result whose input is gone
    rows = np.zeros((len(numbers), _BANDS + 3 * bands))
    rows[:, _LABEL] = numbers
    rows[:, _LOWS:_HIGHS] = np.inf
    _add_positions(as_volume(labels), (0, *at.corner.tolist())[-3:], rows)
    for about_means in (False, True):
        for block in row_blocks(layers.samples):
            block_labels = labels[block].ravel()
            values = _values_with_nan(layers, block).reshape(len(block_labels), bands)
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
        pooled[:, _BANDS + 2 :: 3] += np.add.reduceat(rows[:, _BANDS::3] * gaps**2, starts)
    pooled[:, _LABEL] = labels
    pooled[:, _LOWS:_HIGHS] = np.minimum.reduceat(rows[:, _LOWS:_HIGHS], starts)
    pooled[:, _HIGHS:_SUMS] = np.maximum.reduceat(rows[:, _HIGHS:_SUMS], starts)
    return pooled


def shape_columns(rows: np.ndarray, axes: str = "xy") -> dict[str, np.ndarray]:
    """Return label, area or volume, inclusive bounding box and centroid."""
    places = {"label": _LABEL, "volume" if "z" in axes else "area": _AREA}
    for end, first in (("min", _LOWS), ("max", _HIGHS)):
        places |= {f"{axis}_{end}": first + k for k, axis in enumerate(axes)}
    columns = {name: rows[:, place].astype(np.int64) for name, place in places.items()}
    centroids = rows[:, _SUMS:GROUND_AREA].T / rows[:, _AREA]
    return columns | {f"centroid_{axis}": centroids[k] for k, axis in enumerate(axes)}


def channel_moments(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (bands, labels) means and deviations (divisor n), in the input's own units."""
    with np.errstate(invalid="ignore"):
        return _means(rows).T, np.sqrt(rows[:, _BANDS + 2 :: 3] / rows[:, _BANDS::3]).T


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


def _values_with_nan(layers: Layers, block: slice) -> np.ndarray:
    """Return some rows of all the bands as float64, with NaN for no data."""
    samples = layers.samples[block]
    with np.errstate(invalid="ignore"):
        values = samples.astype(np.float64, order="C")
    for fill in layers.fills:
        values[is_no_data(samples, fill)] = np.nan
    for k, band in enumerate(layers.bands):
        if band.no_data is not None:
            values[is_no_data(samples[..., k], band.no_data), k] = np.nan
    return values


def _means(rows: np.ndarray) -> np.ndarray:
    return rows[:, _BANDS + 1 :: 3] / rows[:, _BANDS::3]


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
    """Add to each band's count and sum, or in a second pass to its squares `about_means`."""
    for i in range(len(labels)):
        row = rows[np.uint32(labels[i])]
        for k in range(values.shape[1]):
            value = values[i, k]
            at = _BANDS + 3 * k
            if not np.isfinite(value):
                continue
            if about_means:
                row[at + 2] += (value - row[at + 1] / row[at]) ** 2
            else:
                row[at] += 1
                row[at + 1] += value
