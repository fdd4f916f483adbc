"""Gaussian blur of (planes, H, W) stacks in float32, with mirrored borders."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from msseg.image.samples import InputImage
from msseg.image.windows import Window
from msseg.runtime.jit import compiled

REACH = 2.5  # standard deviations


def blur(planes: np.ndarray, sigma: float) -> np.ndarray:
    radius = int(np.ceil(REACH * sigma))
    taps = np.exp(-((np.arange(-radius, radius + 1) / sigma) ** 2) / 2)
    rows, columns = (np.pad(np.arange(side), radius, "symmetric") for side in planes.shape[1:])
    blurred, line = np.zeros(planes.shape, np.float32), np.empty(len(columns), np.float32)
    taps = (taps / taps.sum()).astype(np.float32)
    _blur(np.ascontiguousarray(planes, np.float32), taps, rows, columns, line, blurred)
    return blurred


@compiled
def _blur(
    planes: np.ndarray,
    taps: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    line: np.ndarray,
    blurred: np.ndarray,
) -> None:
    count, height, width = planes.shape
    radius = len(taps) // 2
    middle = line[radius : radius + width]
    for plane in range(count):
        for y in range(height):
            for x in range(width):
                middle[x] = 0
            for tap in range(len(taps)):
                source, weight = planes[plane, rows[y + tap]], taps[tap]
                for x in range(width):
                    middle[x] += weight * source[x]
            for x in range(radius):
                line[x], line[-1 - x] = middle[columns[x]], middle[columns[-1 - x]]
            target = blurred[plane, y]
            for tap in range(len(taps)):
                source, weight = line[tap : tap + width], taps[tap]
                for x in range(width):
                    target[x] += weight * source[x]


# Bands that were enlarged from a coarser grid, whose steps must not pass for edges.
#
# Along a row or a column, such a band's values come in runs of about one length. That still holds
# where reprojection has made the grid irregular.

_SIDE, _WINDOWS, _LINES = 256, 5, 12  # pixels; windows along each axis; lines of each, at most
_SAMPLES = 1 << 19  # of all bands together, past which fewer lines are taken
_FINE = 0.75  # a band that changes at a larger share of its pixels is not enlarged
_LEAST_RUNS, _LEAST_SHARE, _LONGEST = 60, 0.25, 64
_SIGMA = 0.6  # coarse pixels; a wave as long as one keeps a thousandth of its height


def coarseness(image: InputImage) -> list[int]:
    """Return how many pixels make one of each band in use. All are 1 unless some band is fine."""
    count = len(image.layers.bands)
    factors = np.ones(count, int)
    if count > 1 and not image.is_colour and image.samples.dtype != bool:
        across, down = _changes(image)
        for k in np.flatnonzero(across[0].sum(axis=0) < _FINE * np.count_nonzero(across[1])):
            runs = [_usual_run(changes[:, k], known) for changes, known in (across, down)]
            factors[k] = max(runs) if min(runs) > 1 else 1
    finest = factors.min()
    return [int(factors[k]) if factors[k] > finest else 1 for k in image.chosen]


def smoothed(image: InputImage, factors: Sequence[int], window: Window) -> np.ndarray:
    """Return a window's samples, with each band blurred by as much as it is coarse."""
    margin = math.ceil(REACH * _SIGMA * max(factors))
    wider = window.grown(np.array([0, margin, margin][-len(window) :]), image.shape)
    part = image.part(wider)
    samples = np.array(part.samples)
    used = np.ones(wider.shape, bool) if part.mask is None else part.mask
    planes = -1, *wider.shape[-2:]
    for factor in sorted(set(factors) - {1}) if used.any() else ():
        weights = blur(used.reshape(planes), _SIGMA * factor).reshape(used.shape)[used]
        for k in np.flatnonzero(np.equal(factors, factor)):
            # From 0 to 1, so that single precision loses nothing.
            values, plane = samples[..., k][used].astype(float), np.zeros(used.shape, np.float32)
            low, span = values.min(), np.ptp(values) or 1
            plane[used] = (values - low) / span
            values = blur(plane.reshape(planes), _SIGMA * factor).reshape(used.shape)[used]
            values = low + span * (values / weights).clip(0, 1).astype(float)
            samples[..., k][used] = values if samples.dtype.kind == "f" else np.rint(values)
    return samples[window.within(wider)]


def _changes(image: InputImage) -> list[tuple[np.ndarray, np.ndarray]]:
    """For some rows, and for some columns: where each layer changes, and where that is known."""
    *slices, height, width = image.shape
    middle = [slice(side // 2, side // 2 + 1) for side in slices]
    starts = [
        np.linspace(0, max(side - _SIDE, 0), min(-(-side // _SIDE), _WINDOWS)).astype(int)
        for side in (height, width)
    ]
    corners, count = [*itertools.product(*starts)], len(image.layers.bands)
    lines = np.clip(_SAMPLES // (2 * _SIDE * count * len(corners)), 2, _LINES)
    found: tuple[list, list] = [], []
    for top, left in corners:
        box = Window.of(image.shape, [*middle, *np.s_[top : top + _SIDE, left : left + _SIDE]])
        values = image.layers.samples[box].reshape(*box.shape[-2:], count)
        used = np.broadcast_to(True if image.mask is None else image.mask[box], box.shape)
        for axis, parts in enumerate(found):
            step = max(values.shape[axis] // lines, 1)
            own, kept = (
                each.swapaxes(0, axis)[step // 2 :: step]
                for each in (values, used.reshape(values.shape[:2]))
            )
            known = kept & np.roll(kept, 1, axis=1)
            known[:, 0] = False
            changes = (own != np.roll(own, 1, axis=1)) & known[..., None]
            parts.append((changes.reshape(-1, count), known.ravel()))
    return [
        (np.vstack(changes), np.hstack(known))
        for changes, known in (zip(*each, strict=True) for each in found)
    ]


def _usual_run(changes: np.ndarray, known: np.ndarray) -> int:
    """Return the length that runs of one value have, or 1 if short ones are the commoner."""
    places = np.flatnonzero(changes)
    runs = np.diff(places)[np.diff(np.cumsum(~known)[places]) == 0]
    if len(runs) < _LEAST_RUNS:
        return 1
    length = int(np.bincount(runs).argmax())
    near = np.count_nonzero(np.abs(runs - length) <= length / 4)
    is_usual = near > _LEAST_SHARE * len(runs) and near > np.count_nonzero(runs <= length / 2)
    return length if is_usual and length <= _LONGEST else 1
