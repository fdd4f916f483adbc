"""Measure each label of a segmentation, in a form that adds up over windows."""

import numpy as np

from msseg.image.bands import Layers, holds
from msseg.image.windows import Window, as_volume, row_blocks
from msseg.labels.outlines import NORTH, SOUTH
from msseg.runtime.indexing import count_pairs
from msseg.runtime.jit import compiled, inlined

# Columns of a label's measures, with places in x, y and z. Each band then has a count, a sum, and
# squares about its mean.
_LABEL, _AREA, _LOWS, _HIGHS, _SUMS, GROUND_AREA, AT_MASK, _BANDS = 0, 1, 2, 5, 8, 11, 12, 13


def measure_labels(
    labels: np.ndarray, numbers: np.ndarray, layers: Layers, at: Window
) -> np.ndarray:
    """Return a row for each label from 1 of a window; `numbers` has what each is in the whole.

    A band may lack data within a label, and is measured where it has some. `GROUND_AREA` and
    `AT_MASK` are left for the caller to fill with sums over the label's pixels.
    """
    rows = np.zeros((len(numbers), _BANDS + 3 * layers.samples.shape[-1]))
    rows[:, _LABEL], rows[:, _LOWS:_HIGHS] = numbers, np.inf
    _add_places(as_volume(labels), (0, *at.corner.tolist())[-3:], rows)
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
            own = labels[block].ravel()
            _add_values(own, values.reshape(len(own), values.shape[-1]), about_means, rows)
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
def _add_places(labels: np.ndarray, corner: tuple[int, int, int], rows: np.ndarray) -> None:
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
    for i in range(len(labels)):
        row = rows[np.uint32(labels[i])]
        for k in range(values.shape[1]):
            value, at = values[i, k], _BANDS + 3 * k
            if not np.isfinite(value):
                continue
            if about_means:
                row[at + 2] += (value - row[at + 1] / row[at]) ** 2
            else:
                row[at] += 1
                row[at + 1] += value


# The usual measures of each label's shape, as scikit-image's `regionprops` defines them.

# Columns. The perimeter is kept as numbers of steps, in each of the four directions.
_HULL, _XX, _YY, _XY, _STEPS = range(5)
_CANVAS = 1 << 24  # pixels; a label with a larger box is painted in strips
_DIRECTIONS = np.array([(1, 0), (0, 1), (1, 1), (1, -1)])  # as x and y
# The steps that a pixel of the rim adds, by its straight and diagonal neighbours there.
_STRAIGHT, _DIAGONAL = np.zeros((2, 5, 5))
_STRAIGHT[2:4, :3] = _DIAGONAL[[0, 1], [2, 3]] = 1
_STRAIGHT[1, 1:3] = _DIAGONAL[1, 1:3] = 0.5


def measure_shapes(sides: np.ndarray, places: dict[str, np.ndarray]) -> np.ndarray:
    """Return a row for each label, from all its sides and its `shape_columns`."""
    sides = sides[np.isin(sides["heading"], (NORTH, SOUTH))]
    sides = sides[np.argsort(sides["label"], stable=True)]
    starts = np.append(np.searchsorted(sides["label"], places["label"]), len(sides))
    # With a rim of two, so that no neighbour is out of bounds.
    corners = np.column_stack([places["y_min"], places["x_min"]]) - 2
    sizes = np.column_stack([places["y_max"], places["x_max"]]) + 3 - corners
    rows, (tallest, widest) = np.zeros((len(sizes), _STEPS + 4)), sizes.max(axis=0, initial=0)
    canvas = np.empty(max(min(sizes.prod(axis=1).max(initial=0), _CANVAS), 5 * widest), np.int8)
    ends, stack = np.empty((2, 2 * tallest + 1)), np.empty(2 * tallest + 1, np.int64)
    _measure(sides, starts, corners, sizes, canvas, ends, stack, rows)
    return rows


def outline_columns(
    rows: np.ndarray, places: dict[str, np.ndarray], metric: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """`metric` has the (…, 2, 2) products of a pixel's steps across and down; by default 1 each."""
    (across, mixed), (_, down) = np.moveaxis(
        np.eye(2) if metric is None else metric, (-2, -1), (0, 1)
    )
    pixels, (hull, xx, yy, xy, *steps) = places["area"], rows.T
    box = (places["x_max"] - places["x_min"] + 1) * (places["y_max"] - places["y_min"] + 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        # Turn the moments to square axes, of which y still points down the image.
        size = np.sqrt(across * down - mixed**2)
        area, shear = pixels * size, mixed / down
        xx, yy, xy = (
            size**2 / down * xx,
            down * (yy + 2 * shear * xy + shear**2 * xx),
            size * (xy + shear * xx),
        )
        perimeter = sum(
            count * np.sqrt(across * x * x + 2 * mixed * x * y + down * y * y)
            for count, (x, y) in zip(steps, _DIRECTIONS, strict=True)
        )
        apart = np.hypot(xx - yy, 2 * xy)
        major, minor = (xx + yy + apart) / 2, ((xx + yy - apart) / 2).clip(0)
        eccentricity = np.nan_to_num(np.sqrt(1 - minor / major))
        circularity = np.where(perimeter > 0, 4 * np.pi * area / perimeter**2, np.nan)
    return {
        "perimeter": perimeter,
        "equivalent_diameter": np.sqrt(4 * area / np.pi),
        "axis_major_length": 4 * np.sqrt(major),
        "axis_minor_length": 4 * np.sqrt(minor),
        "eccentricity": eccentricity,
        "orientation": np.arctan2(2 * xy, yy - xx) / 2,
        "solidity": pixels / hull,
        "extent": pixels / box,
        "circularity": circularity,
    }


@compiled
def _measure(
    sides: np.ndarray,
    starts: np.ndarray,
    corners: np.ndarray,
    sizes: np.ndarray,
    canvas: np.ndarray,
    ends: np.ndarray,
    stack: np.ndarray,
    rows: np.ndarray,
) -> None:
    for label in range(len(rows)):
        height, width, row = sizes[label, 0], sizes[label, 1], rows[label]
        own, strip = sides[starts[label] : starts[label + 1]], len(canvas) // width - 4
        area = across = down = 0.0
        for half in range(2 * height + 1):
            ends[0, half] = ends[1, half] = np.inf
        for top in range(0, height - 4, strip):
            count = min(strip + 4, height - top)  # rows, with the rim
            _paint(own, corners[label, 0] + top, corners[label, 1], count, width, canvas)
            for y in range(top + 2, top + count - 2):
                line, first, last = canvas[(y - top) * width :], width, 0
                for x in range(width):
                    if line[x]:
                        area, across, down = area + 1, across + x, down + y
                        row[_XX], row[_YY] = row[_XX] + x * x, row[_YY] + y * y
                        row[_XY], first, last = row[_XY] + x * y, min(first, x), x
                for half in range(2 * y, 2 * y + 3 * (first <= last)):
                    ends[0, half] = min(ends[0, half], first - half % 2 / 2)
                    ends[1, half] = min(ends[1, half], -last - half % 2 / 2)
            _add_steps(canvas, count, width, row[_STEPS:])
        row[_XX] = (row[_XX] - across * across / area) / area
        row[_YY] = (row[_YY] - down * down / area) / area
        row[_XY] = (row[_XY] - across * down / area) / area
        row[_HULL] = _hull_area(height, ends, stack)


@inlined
def _paint(
    sides: np.ndarray, top: int, left: int, height: int, width: int, canvas: np.ndarray
) -> None:
    """Set the pixels that lie within these upright sides."""
    for at in range(height * width):
        canvas[at] = 0
    for side in sides:
        start = side["y"] - top - side["length"] * (side["heading"] == NORTH)
        for y in range(max(start, 0), min(start + side["length"], height)):
            canvas[y * width + side["x"] - left] ^= 1
    for at in range(1, height * width):
        canvas[at] ^= canvas[at - 1]


@inlined
def _hull_area(height: int, ends: np.ndarray, stack: np.ndarray) -> float:
    """Count the pixels within the convex hull of the midpoints of the pixels' edges.

    `ends` has the least x, and the least -x, on each half row.
    """
    first, last, area = 4, 2 * height - 4, height - 4.0
    for hand in range(2):
        end, count = ends[hand], 0
        for half in range(first, last + 1):
            while count > 1:
                a, b = stack[count - 2], stack[count - 1]
                if (end[b] - end[a]) * (half - a) < (end[half] - end[a]) * (b - a):
                    break
                count -= 1
            stack[count], count = half, count + 1
        for k in range(1, count):
            a, b = stack[k - 1], stack[k]
            for half in range(a | 1, b, 2):
                area -= np.ceil(end[a] + (end[b] - end[a]) * (half - a) / (b - a) - 1e-9)
    return area


@inlined
def _add_steps(canvas: np.ndarray, height: int, width: int, steps: np.ndarray) -> None:
    """The pixels of the rim are first marked with 2."""
    for at in range(width, (height - 1) * width):
        if canvas[at] and not min(
            canvas[at - 1], canvas[at + 1], canvas[at - width], canvas[at + width]
        ):
            canvas[at] = 2
    for at in range(2 * width, (height - 2) * width):
        if canvas[at] == 2:
            across = down = falling = rising = 0
            for step in (1, -1):
                across, down = (
                    across + canvas[at + step] // 2,
                    down + canvas[at + step * width] // 2,
                )
                falling += canvas[at + step * (width + 1)] // 2
                rising += canvas[at + step * (width - 1)] // 2
            straight, diagonal = across + down, falling + rising
            for k, count in enumerate((across, down)):
                steps[k] += _STRAIGHT[straight, diagonal] * count / max(straight, 1)
            for k, count in enumerate((falling, rising)):
                steps[2 + k] += _DIAGONAL[straight, diagonal] * count / max(diagonal, 1)
