"""What the trees are told of a pixel. Nearly all are ratios, in which the exposure cancels."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from msseg.groupings.objects.planes import blur, depth, highest, lowest, slope_squared
from msseg.runtime.jit import compiled, inlined

_GROUND_GAPS = 1, 2, 4, 8, 16, 16  # what holds a square of twice their sum is ground
_LEAST_NOISE = 0.3  # levels
_DEEPEST = 48  # pixels
_CUES, _SHAPE_CUES = 48, 25


class Relief(NamedTuple):
    """A signal above its local ground, seen at several scales."""

    smooth: np.ndarray  # (6, H, W): as it is, then blurred over about 1, 2, 4, 8 and 16 pixels
    lows: np.ndarray  # (4, H, W): within 3, 7, 15 and 31 pixels
    highs: np.ndarray
    rims: np.ndarray  # (3, H, W): the level at which the edges lie, within 2, 4 and 8 pixels
    texture: np.ndarray
    noise: np.ndarray
    stained: bool  # dark objects in colour


class Shape(NamedTuple):
    """The foreground, seen at several scales."""

    odds: np.ndarray  # (3, H, W): as they are, blurred over 2 pixels, and the highest within 3
    depths: np.ndarray  # (4, H, W): as they are, then blurred over about 1, 2 and 4 pixels
    deepest: np.ndarray  # (3, H, W): within 3, 7 and 15 pixels
    cover: np.ndarray  # (3, H, W): its share within about 2, 4 and 8 pixels
    sides: np.ndarray  # (2, H, W): the mean level of the ground nearby, and of the foreground


def relief_of(signal: np.ndarray, stained: bool) -> Relief:
    ground = highest(lowest(blur(signal, 1, 2), *_GROUND_GAPS), *_GROUND_GAPS)
    smooth = _chain(blur, signal - blur(ground, 2, 4), [], [1], [2], [4], [8], [16])
    lows, highs = (_chain(each, smooth[1], [1, 2], [4], [8], [16]) for each in (lowest, highest))
    edges = slope_squared(smooth[1]) + np.float32(1e-4)
    rims, weights = (_chain(blur, each, [1, 2], [4], [8]) for each in (edges * smooth[1], edges))
    rims /= weights
    texture = blur(np.abs(smooth[0] - smooth[1]), 1, 2)
    noise = blur(lowest(blur(texture, 4), 1, 2, 4, 8, 16), 4) + np.float32(_LEAST_NOISE)
    return Relief(smooth, lows, highs, rims, texture, noise, stained)


def shape_of(odds: np.ndarray, inside: np.ndarray, relief: Relief) -> Shape:
    depths = _chain(blur, depth(inside, _DEEPEST), [], [1], [2], [4])
    deepest = _chain(highest, depths[1], [1, 2], [4], [8])
    cover, near = _chain(blur, inside.astype(np.float32), [1, 2], [4], [8]), blur(odds, 1, 2)
    within, slack = blur(relief.smooth[0] * inside, 1, 2, 4), np.float32(1e-3)
    sides = (relief.smooth[3] - within) / (1 - cover[1] + slack), within / (cover[1] + slack)
    return Shape(
        np.array([odds, near, highest(near, 1, 2)]), depths, deepest, cover, np.array(sides)
    )


def pixel_cues(relief: Relief, places: np.ndarray, shape: Shape | None = None) -> np.ndarray:
    """Return a row for each of these flat positions."""
    rows = np.empty((len(places), _CUES + (_SHAPE_CUES if shape else 0)), np.float32)
    _relief_cues(relief, places, rows)
    if shape:
        _shape_cues(shape, relief, places, rows)
    return rows


def _chain(apply: Callable[..., np.ndarray], plane: np.ndarray, *steps: list[int]) -> np.ndarray:
    stack = np.empty((len(steps), *plane.shape), np.float32)
    for k, gaps in enumerate(steps):
        stack[k] = plane = apply(plane, *gaps)
    return stack


@inlined
def _bends(plane: np.ndarray, y: Any, x: Any, gap: int, unit: Any, out: np.ndarray) -> None:
    """Write the slope, the two principal curvatures, and the curvature along the slope."""
    above, row = plane[np.uint32(max(y - gap, 0))], plane[np.uint32(y)]
    below = plane[np.uint32(min(y + gap, len(plane) - 1))]
    left, at, right = (
        np.uint32(max(x - gap, 0)),
        np.uint32(x),
        np.uint32(min(x + gap, len(row) - 1)),
    )
    dx, dy, twice = row[right] - row[left], below[at] - above[at], row[at] + row[at]
    xx, yy = row[right] + row[left] - twice, below[at] + above[at] - twice
    xy = (below[right] - below[left] - above[right] + above[left]) * np.float32(0.5)
    square, apart = dx * dx + dy * dy, np.sqrt((xx - yy) * (xx - yy) + xy * xy)
    out[0], out[1], out[2] = (
        np.sqrt(square) * unit,
        (xx + yy + apart) * unit,
        (xx + yy - apart) * unit,
    )
    out[3] = (dx * dx * xx + dx * dy * xy + dy * dy * yy) * unit / (square + np.float32(1e-6))


@compiled
def _relief_cues(relief: Relief, places: np.ndarray, rows: np.ndarray) -> None:
    smooth, lows, highs, rims, texture, noises, stained = relief
    width, one = np.uint32(noises.shape[1]), np.float32(1)
    for i in range(len(places)):
        y, x, out = np.uint32(places[i]) // width, np.uint32(places[i]) % width, rows[i]
        level, noise = smooth[1, y, x], noises[y, x]
        unit = one / (highs[2, y, x] - lows[2, y, x] + noise)
        for k in range(4):
            low, high = lows[k, y, x], highs[k, y, x]
            out[k] = (level - low) / (high - low + noise)
            out[4 + k] = level / (abs(high) + noise)
            out[8 + k] = (high - low) * unit
            _bends(smooth[1 + k], np.int64(y), np.int64(x), 1 << k, unit, out[12 + 4 * k :])
        for k in range(5):
            out[28 + k] = (smooth[k, y, x] - smooth[k + 1, y, x]) * unit
        for k in range(3):
            out[33 + k] = (level - rims[k, y, x]) * unit
            out[36 + k] = (smooth[2 * k, y, x] - rims[1 + k // 2, y, x]) * unit
        out[39], out[40] = texture[y, x] * unit, texture[y, x] / noise
        out[41], out[42] = smooth[2, y, x] / noise, (highs[1, y, x] - lows[1, y, x]) / noise
        out[43], out[44] = (smooth[2, y, x] - smooth[4, y, x]) / noise, lows[0, y, x] * unit
        out[45], out[46], out[47] = smooth[2, y, x], highs[1, y, x] - lows[1, y, x], stained


@compiled
def _shape_cues(shape: Shape, relief: Relief, places: np.ndarray, rows: np.ndarray) -> None:
    odds, depths, deepest, cover, sides = shape
    width = np.uint32(odds.shape[2])
    for i in range(len(places)):
        y, x, out = np.uint32(places[i]) // width, np.uint32(places[i]) % width, rows[i, _CUES:]
        ground, noise = sides[0, y, x], relief.noise[y, x]
        step = abs(sides[1, y, x] - ground) + noise
        out[0], out[1], out[20], out[21] = (
            odds[0, y, x],
            odds[1, y, x],
            odds[2, y, x],
            deepest[2, y, x],
        )
        out[22], out[23] = (
            (relief.smooth[0, y, x] - ground) / step,
            (relief.smooth[1, y, x] - ground) / step,
        )
        out[24] = step / noise
        for k in range(3):
            out[2 + k], out[5 + k] = (
                depths[0, y, x] / (deepest[k, y, x] + np.float32(0.5)),
                cover[k, y, x],
            )
            unit = np.float32(1 / (1 << k))
            _bends(depths[1 + k], np.int64(y), np.int64(x), 1 << k, unit, out[8 + 4 * k :])
