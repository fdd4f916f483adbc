"""Measure each label of a segmentation."""

import numpy as np

from msseg.picture.bands import Layers, holds
from msseg.picture.blocks import row_blocks
from msseg.runtime.indexing import number_pairs


def shape_columns(labels: np.ndarray) -> dict[str, np.ndarray]:
    """Return label, area, inclusive bounding box and centroid, for labels from 1."""
    size = int(labels.max()) + 1
    areas = np.zeros(size, np.int64)
    lows, highs = np.full((2, size), max(labels.shape)), np.zeros((2, size), np.int64)
    sums = np.zeros((2, size))
    for rows in row_blocks(labels):
        block = labels[rows].ravel()
        areas += np.bincount(block, minlength=size)
        for axis, places in enumerate(np.mgrid[rows, : labels.shape[1]].reshape(2, -1)):
            np.minimum.at(lows[axis], block, places)
            np.maximum.at(highs[axis], block, places)
            sums[axis] += np.bincount(block, places, size)
    columns = {"label": np.arange(size), "area": areas}
    columns |= {"x_min": lows[1], "y_min": lows[0], "x_max": highs[1], "y_max": highs[0]}
    columns |= dict(
        zip(["centroid_x", "centroid_y"], sums[::-1] / np.maximum(areas, 1), strict=True)
    )
    return {name: column[1:] for name, column in columns.items()}


def channel_moments(labels: np.ndarray, layers: Layers) -> tuple[np.ndarray, np.ndarray]:
    """Return the (bands, labels) means and deviations (divisor n), in the input's own units.

    A band that is not in use may lack data within a label. It is measured where it has some.
    """
    size, bands = int(labels.max()) + 1, layers.samples.shape[2]

    def mean_power(centres: np.ndarray, power: int) -> np.ndarray:
        sums, counts = np.zeros((2, bands, size))
        for rows in row_blocks(layers.samples):
            for k in range(bands):
                values = layers.samples[rows, :, k]
                known = (labels[rows] > 0) & np.isfinite(values)
                for fill in layers.fills:
                    known &= ~holds(values, fill)
                block = labels[rows][known]
                sums[k] += np.bincount(block, (values[known] - centres[k, block]) ** power, size)
                counts[k] += np.bincount(block, minlength=size)
        return sums / np.where(counts > 0, counts, np.nan)

    means = mean_power(np.zeros((bands, size)), 1)
    return means[:, 1:], np.sqrt(mean_power(means, 2))[:, 1:]


def median_bandwidths(labels: np.ndarray, rows: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return the (features, labels) median of `table[rows]` over each label's pixels."""
    if (table[1:] == table[1]).all():
        return table[1, :, None].repeat(labels.max(), axis=1)
    used = labels > 0
    labels, rows = labels[used], rows[used]
    kinds, firsts = number_pairs(labels, rows)
    counts, labels, rows = np.bincount(kinds), labels[firsts], rows[firsts]
    areas = np.bincount(labels, counts)[1:]
    middles = np.cumsum(areas) - areas + [(areas - 1) // 2, areas // 2]
    medians = []
    for widths in table[rows].T:
        order = np.lexsort([widths, labels])
        places = np.searchsorted(np.cumsum(counts[order]), middles, side="right")
        medians.append(widths[order][places].mean(axis=0))
    return np.array(medians)
