"""Measure each label's shape from its outline, as scikit-image's `regionprops` defines it.

A label is painted back from its sides, so one that spans many tiles is measured as any other is.
"""

import numpy as np

from msseg.labels.outlines import NORTH, SOUTH
from msseg.runtime.jit import compiled, inlined

# The columns of a label's row.
_HULL = 0  # the area of its convex hull
_XX = 1  # its second central moments
_YY = 2
_XY = 3
_STEPS = 4  # its perimeter, as a number of steps in each of the directions below
_DIRECTIONS = np.array([(1, 0), (0, 1), (1, 1), (1, -1)])  # as x and y

_CANVAS = 1 << 24  # pixels; a label with a larger box is painted in strips
_PADDING = 2  # pixels around a label's box, so that no neighbour is out of bounds
_EDGE = 2  # marks a pixel of the canvas that is at the label's edge; one inside is 1

# The steps that a pixel at the edge adds, by the number of straight and of diagonal neighbours
# that it has there.
_STRAIGHT_STEPS = np.zeros((5, 5))
_STRAIGHT_STEPS[2:4, :3] = 1
_STRAIGHT_STEPS[1, 1:3] = 0.5
_DIAGONAL_STEPS = np.zeros((5, 5))
_DIAGONAL_STEPS[[0, 1], [2, 3]] = 1
_DIAGONAL_STEPS[1, 1:3] = 0.5


def measure_shapes(sides: np.ndarray, geometry: dict[str, np.ndarray]) -> np.ndarray:
    """Return a row for each label, from all its sides and its `shape_columns`."""
    sides = sides[np.isin(sides["heading"], (NORTH, SOUTH))]
    sides = sides[np.argsort(sides["label"], stable=True)]
    starts = np.append(np.searchsorted(sides["label"], geometry["label"]), len(sides))
    corners = np.column_stack([geometry["y_min"], geometry["x_min"]]) - _PADDING
    sizes = np.column_stack([geometry["y_max"], geometry["x_max"]]) + 1 + _PADDING - corners

    tallest, widest = sizes.max(axis=0, initial=0)
    one_row = (1 + 2 * _PADDING) * widest
    canvas = np.empty(max(min(sizes.prod(axis=1).max(initial=0), _CANVAS), one_row), np.int8)
    ends = np.empty((2, 2 * tallest + 1))
    stack = np.empty(2 * tallest + 1, np.int64)
    rows = np.zeros((len(sizes), _STEPS + len(_DIRECTIONS)))
    _measure(sides, starts, corners, sizes, canvas, ends, stack, rows)
    return rows


def outline_columns(
    rows: np.ndarray, geometry: dict[str, np.ndarray], metric: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """Return the table's columns of shape, given `measure_shapes` and `shape_columns`.

    `metric` has the (…, 2, 2) dot products of a pixel's steps across and down. By default pixels
    are squares of side 1.
    """
    metric = np.eye(2) if metric is None else metric
    across, mixed, down = metric[..., 0, 0], metric[..., 0, 1], metric[..., 1, 1]
    hull, xx, yy, xy, *steps = rows.T
    pixels = geometry["area"]
    box_width = geometry["x_max"] - geometry["x_min"] + 1
    box_height = geometry["y_max"] - geometry["y_min"] + 1
    with np.errstate(divide="ignore", invalid="ignore"):
        pixel_area = np.sqrt(across * down - mixed**2)
        area = pixels * pixel_area
        perimeter = sum(
            count * np.sqrt(across * x * x + 2 * mixed * x * y + down * y * y)
            for count, (x, y) in zip(steps, _DIRECTIONS, strict=True)
        )
        circularity = np.where(perimeter > 0, 4 * np.pi * area / perimeter**2, np.nan)

        # Turn the moments to square axes, of which y still points down the image.
        shear = mixed / down
        xx, yy, xy = (
            pixel_area**2 / down * xx,
            down * (yy + 2 * shear * xy + shear**2 * xx),
            pixel_area * (xy + shear * xx),
        )
        eigenvalue_gap = np.hypot(xx - yy, 2 * xy)
        major = (xx + yy + eigenvalue_gap) / 2
        minor = ((xx + yy - eigenvalue_gap) / 2).clip(0)
        eccentricity = np.nan_to_num(np.sqrt(1 - minor / major))
    return {
        "perimeter": perimeter,
        "equivalent_diameter": np.sqrt(4 * area / np.pi),
        "axis_major_length": 4 * np.sqrt(major),
        "axis_minor_length": 4 * np.sqrt(minor),
        "eccentricity": eccentricity,
        "orientation": np.arctan2(2 * xy, yy - xx) / 2,
        "solidity": pixels / hull,
        "extent": pixels / (box_width * box_height),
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
    """Fill each label's row. `canvas`, `ends` and `stack` are room to work in."""
    for label in range(len(rows)):
        row = rows[label]
        own_sides = sides[starts[label] : starts[label + 1]]
        height, width = sizes[label, 0], sizes[label, 1]
        strip_height = len(canvas) // width - 2 * _PADDING
        area = sum_x = sum_y = 0.0
        for half_row in range(2 * height + 1):
            ends[0, half_row] = ends[1, half_row] = np.inf

        for top in range(0, height - 2 * _PADDING, strip_height):
            painted = min(strip_height + 2 * _PADDING, height - top)  # rows, with the padding
            _paint(own_sides, corners[label, 0] + top, corners[label, 1], painted, width, canvas)
            for y in range(top + _PADDING, top + painted - _PADDING):
                line = canvas[(y - top) * width :]
                first, last = width, 0
                for x in range(width):
                    if line[x]:
                        area += 1
                        sum_x += x
                        sum_y += y
                        row[_XX] += x * x
                        row[_YY] += y * y
                        row[_XY] += x * y
                        first, last = min(first, x), x
                if first > last:
                    continue
                # The midpoints of the end pixels' edges: at their top, their middle and their foot.
                for half_row in range(2 * y, 2 * y + 3):
                    ends[0, half_row] = min(ends[0, half_row], first - half_row % 2 / 2)
                    ends[1, half_row] = min(ends[1, half_row], -last - half_row % 2 / 2)
            _add_steps(canvas, painted, width, row[_STEPS:])

        row[_XX] = (row[_XX] - sum_x * sum_x / area) / area
        row[_YY] = (row[_YY] - sum_y * sum_y / area) / area
        row[_XY] = (row[_XY] - sum_x * sum_y / area) / area
        row[_HULL] = _hull_area(height, ends, stack)


@inlined
def _paint(
    sides: np.ndarray, top: int, left: int, height: int, width: int, canvas: np.ndarray
) -> None:
    """Set the pixels that lie within these upright sides to 1, by the even-odd rule."""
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

    `ends` has the least x, and the least -x, on each half row. Each gives one side of the hull.
    """
    area = height - 2.0 * _PADDING
    for hand in range(2):
        end = ends[hand]
        count = 0
        for half_row in range(2 * _PADDING, 2 * (height - _PADDING) + 1):  # Andrew's monotone chain
            while count > 1:
                a, b = stack[count - 2], stack[count - 1]
                if (end[b] - end[a]) * (half_row - a) < (end[half_row] - end[a]) * (b - a):
                    break
                count -= 1
            stack[count] = half_row
            count += 1
        for k in range(1, count):
            a, b = stack[k - 1], stack[k]
            for half_row in range(a | 1, b, 2):  # the odd ones pass through the pixels' centres
                area -= np.ceil(end[a] + (end[b] - end[a]) * (half_row - a) / (b - a) - 1e-9)
    return area


@inlined
def _add_steps(canvas: np.ndarray, height: int, width: int, steps: np.ndarray) -> None:
    """Add the perimeter of what is painted to the `steps` in each direction."""
    for at in range(width, (height - 1) * width):
        is_inside = min(canvas[at - 1], canvas[at + 1], canvas[at - width], canvas[at + width])
        if canvas[at] and not is_inside:
            canvas[at] = _EDGE
    for at in range(_PADDING * width, (height - _PADDING) * width):
        if canvas[at] != _EDGE:
            continue
        across = down = falling = rising = 0  # the neighbours that are at the edge too
        for step in (1, -1):
            across += canvas[at + step] // _EDGE
            down += canvas[at + step * width] // _EDGE
            falling += canvas[at + step * (width + 1)] // _EDGE
            rising += canvas[at + step * (width - 1)] // _EDGE
        straight, diagonal = across + down, falling + rising
        for k, count in enumerate((across, down)):
            steps[k] += _STRAIGHT_STEPS[straight, diagonal] * count / max(straight, 1)
        for k, count in enumerate((falling, rising)):
            steps[2 + k] += _DIAGONAL_STEPS[straight, diagonal] * count / max(diagonal, 1)
