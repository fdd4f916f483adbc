"""Gaussian blur, and smoothing the bands that were enlarged from a coarser grid.

The steps in such a band must not pass for edges. Along a row or a column, its values come in runs
of about one length. That still holds where reprojection has made the grid irregular.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msseg.image.samples import InputImage
from msseg.image.windows import Window, as_volume, middle_slice
from msseg.runtime.jit import compiled

_BLUR_REACH = 2.5  # standard deviations
_COARSE_SIGMA = 0.6  # coarse pixels; a wave as long as one keeps a thousandth of its height

# Runs are looked for along some lines of some windows.
_WINDOW_SIDE = 256  # pixels
_MAX_WINDOWS = 5  # along each axis
_MAX_LINES = 12  # of each window
_MAX_SAMPLES = 1 << 19  # of all bands together, past which fewer lines are taken
_MAX_CHANGING = 0.75  # a band that changes at a larger share of its pixels is not enlarged
_MIN_RUNS = 60
_MIN_USUAL_SHARE = 0.25  # of the runs, that have about the usual length
_MAX_RUN = 64  # pixels


def blur(planes: np.ndarray, sigma: float) -> np.ndarray:
    """Return a float32 Gaussian blur of each of (planes, H, W), with mirrored borders."""
    taps = _gaussian_taps(sigma)
    radius = len(taps) // 2
    rows, columns = (np.pad(np.arange(side), radius, "symmetric") for side in planes.shape[1:])
    blurred = np.zeros(planes.shape, np.float32)
    line = np.empty(len(columns), np.float32)
    _blur(np.ascontiguousarray(planes, np.float32), taps, rows, columns, line, blurred)
    return blurred


def blur_where(
    values: np.ndarray, used: np.ndarray | None, sigma: float, depth: float
) -> np.ndarray:
    """Blur a plane or a volume as if only the `used` pixels were there; far from them it gives 0.

    A volume's slices are `depth` pixels apart. If that is infinite, each is blurred on its own.
    """
    if used is not None and not used.all():
        sums, weights = (blur_where(each, None, sigma, depth) for each in (values * used, used))
        return sums / weights.clip(1e-12)
    blurred = blur(as_volume(values), sigma)
    if values.ndim == 2 or not sigma / depth:
        return blurred.reshape(values.shape)
    taps = _gaussian_taps(sigma / depth)
    slices = np.pad(np.arange(len(values)), len(taps) // 2, "symmetric")
    around = np.lib.stride_tricks.sliding_window_view(slices, len(taps))
    return np.array([np.einsum("z,zyx->yx", taps, blurred[each]) for each in around])


def _gaussian_taps(sigma: float) -> np.ndarray:
    radius = int(np.ceil(_BLUR_REACH * sigma))
    taps = np.exp(-((np.arange(-radius, radius + 1) / sigma) ** 2) / 2)
    return (taps / taps.sum()).astype(np.float32)


@compiled
def _blur(
    planes: np.ndarray,
    taps: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    line: np.ndarray,
    blurred: np.ndarray,
) -> None:
    """Blur down the columns into one `line`, and then along it. `rows` and `columns` mirror."""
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


def coarseness(image: InputImage) -> list[int]:
    """Return how many pixels make one of each band in use. All are 1 unless some band is finer."""
    count = len(image.layers.bands)
    factors = np.ones(count, int)
    if count > 1 and not image.is_colour and image.samples.dtype != bool:
        along_rows, along_columns = _find_changes(image)
        changing = along_rows.changes.sum(axis=0)
        is_steady = changing < _MAX_CHANGING * np.count_nonzero(along_rows.known)
        for band in np.flatnonzero(is_steady).tolist():
            runs = _usual_run(along_rows, band), _usual_run(along_columns, band)
            factors[band] = max(runs) if min(runs) > 1 else 1
    finest = factors.min()
    return [int(factors[band]) if factors[band] > finest else 1 for band in image.chosen]


def smooth_coarse_bands(image: InputImage, factors: Sequence[int], window: Window) -> np.ndarray:
    """Return a window's samples, with each band blurred by as much as it is coarse."""
    margin = math.ceil(_BLUR_REACH * _COARSE_SIGMA * max(factors))
    wider = window.grown(np.array([0, margin, margin][-len(window) :]), image.shape)
    part = image.part(wider)
    samples = np.array(part.samples)
    used = np.ones(wider.shape, bool) if part.mask is None else part.mask

    def blur_used(values: np.ndarray, factor: int) -> np.ndarray:
        planes = values.reshape(-1, *wider.shape[-2:])
        return blur(planes, _COARSE_SIGMA * factor).reshape(used.shape)[used]

    for factor in sorted(set(factors) - {1}) if used.any() else ():
        weights = blur_used(used, factor)
        for band in np.flatnonzero(np.equal(factors, factor)):
            values = samples[..., band][used].astype(float)
            low, span = values.min(), np.ptp(values) or 1
            shares = np.zeros(used.shape, np.float32)  # from 0 to 1, so float32 loses nothing
            shares[used] = (values - low) / span
            values = low + span * (blur_used(shares, factor) / weights).clip(0, 1).astype(float)
            samples[..., band][used] = values if samples.dtype.kind == "f" else np.rint(values)
    return samples[window.relative_to(wider)]


class _Changes(NamedTuple):
    """Some lines of an image, end to end."""

    changes: np.ndarray  # (pixels, bands): the value differs from that of the pixel before
    known: np.ndarray  # (pixels,): both pixels are used, and in one line


def _find_changes(image: InputImage) -> tuple[_Changes, _Changes]:
    """Return where each of the file's bands changes along some rows, and along some columns."""
    *middle, _, _ = middle_slice(image.shape)
    bands = len(image.layers.bands)
    corners = list(itertools.product(*map(_window_starts, image.shape[-2:])))
    lines = np.clip(_MAX_SAMPLES // (2 * _WINDOW_SIDE * bands * len(corners)), 2, _MAX_LINES)
    along_rows, along_columns = [], []
    for top, left in corners:
        square = np.s_[top : top + _WINDOW_SIDE, left : left + _WINDOW_SIDE]
        window = Window.of(image.shape, [*middle, *square])
        values = image.layers.samples[window].reshape(*window.shape[-2:], bands)
        used = np.broadcast_to(True if image.mask is None else image.mask[window], window.shape)
        used = used.reshape(values.shape[:2])
        along_rows.append(_changes_along_rows(values, used, lines))
        along_columns.append(_changes_along_rows(values.swapaxes(0, 1), used.T, lines))
    return _end_to_end(along_rows), _end_to_end(along_columns)


def _window_starts(side: int) -> np.ndarray:
    count = min(math.ceil(side / _WINDOW_SIDE), _MAX_WINDOWS)
    return np.linspace(0, max(side - _WINDOW_SIDE, 0), count).astype(int)


def _changes_along_rows(values: np.ndarray, used: np.ndarray, lines: int) -> _Changes:
    step = max(len(values) // lines, 1)
    values, used = values[step // 2 :: step], used[step // 2 :: step]
    known = used & np.roll(used, 1, axis=1)
    known[:, 0] = False
    changes = (values != np.roll(values, 1, axis=1)) & known[..., None]
    return _Changes(changes.reshape(known.size, -1), known.ravel())


def _end_to_end(parts: list[_Changes]) -> _Changes:
    return _Changes(*map(np.concatenate, zip(*parts, strict=True)))


def _usual_run(lines: _Changes, band: int) -> int:
    """Return the length that a band's runs of one value have, or 1 if short ones are commoner."""
    places = np.flatnonzero(lines.changes[:, band])
    is_unbroken = np.diff(np.cumsum(~lines.known)[places]) == 0
    runs = np.diff(places)[is_unbroken]
    if len(runs) < _MIN_RUNS:
        return 1
    length = int(np.bincount(runs).argmax())
    near = np.count_nonzero(np.abs(runs - length) <= length / 4)
    is_usual = near > _MIN_USUAL_SHARE * len(runs) and near > np.count_nonzero(runs <= length / 2)
    return length if is_usual and length <= _MAX_RUN else 1
