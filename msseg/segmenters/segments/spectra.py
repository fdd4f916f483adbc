"""The values that segments are compared by.

A band is made even-handed between its dark and bright parts by a logarithm, as far as its
histogram is skewed, and gets unit variance. Many bands are reduced to their principal components.
The unit is then the *grain*: the typical distance between adjacent pixels.

*Speckle*, as in radar, is noise in proportion to the signal, which a true logarithm makes even.
Under speckle or other heavy noise one pixel says little, so the values are slightly blurred.
"""

from typing import NamedTuple

import numpy as np

from msseg.image.colour_spaces import COMPONENTS, grain
from msseg.image.samples import InputImage
from msseg.image.smoothing import blur
from msseg.image.windows import row_blocks
from msseg.runtime.jit import compiled

# Levels that are added before the logarithm.
_MIN_OFFSET = 40.0  # keeps the noise of dark water from being magnified
_MAX_OFFSET = 4000.0  # leaves a band as it is
_MIN_DEVIATION = 12.0  # levels; a band that varies less holds little but noise
_MIN_GRAIN = 0.02  # deviations

# A patch's *step* is the median difference between its pixels that are a *lag* apart.
_SPECKLE_LAG = 3  # pixels; resampling makes nearer ones alike
_MAX_FLAT_SHARE = 0.5  # of a patch, that has the value of its corner
_MIN_PATCHES = 9
_ENOUGH_PATCHES = 200
_MIN_SPECKLE = 0.08  # the step, as a share of the signal
_MIN_STEP_GROWTH = 1.5  # from the darkest fifth of the patches to the brightest
# Between that share in the calmest and in the roughest tenth. Faster growth allows more.
_MAX_SPECKLE_SPREAD = 1.6, 2.4
_SPECKLE_FLOOR = 0.25  # of a dark patch's signal; keeps the logarithm of no signal finite
_WHITE_STEP = 1.1  # noise deviations; white noise gives 0.95, and texture more
_HEAVY_NOISE = 0.15  # of the band's deviation
_NOISE_SIGMA = 0.7  # pixels
_NOISE_REACH = 2  # of that blur

# Columns of a segment's sums.
AREA = 0
SQUARES = 1  # of ‖spectrum‖²
NOISE = 2  # the part of that which is pixel noise
SPECTRUM = 3  # and on, a column for each component


class Spectra(NamedTuple):
    """The map from an image's levels to the values that are compared."""

    offsets: np.ndarray  # (bands,)
    centre: np.ndarray  # (bands,)
    axes: np.ndarray  # (bands, components)
    is_noisy: bool

    def of(self, levels: np.ndarray) -> np.ndarray:
        """Return the float32 spectra of (rows, columns, bands) levels."""
        # NumPy is slow along a short last axis, so a whole row is taken at a time.
        rows, width = levels.reshape(len(levels), -1), levels.shape[1]
        logs = _logarithms(rows, np.tile(self.offsets, width))
        logs -= np.tile(self.centre, width)
        if len(self.axes) > COMPONENTS:
            logs = logs.reshape(-1, len(self.axes)) @ self.axes
        else:  # the axes only scale, and a matrix product would leave its threads spinning
            logs *= np.tile(self.axes.diagonal(), width)
        return logs.reshape(len(levels), width, -1)


class Noise(NamedTuple):
    """What kind of noise an image has."""

    speckle_offsets: np.ndarray  # (bands,) levels to add before the logarithm; NaN without speckle
    is_heavy: bool  # in most bands


def measure_spectra(image: InputImage) -> Spectra:
    """Return the map that suits an image, from its statistics."""
    pairs = image.norm.levels(image.statistics().adjacent())
    noise = measure_noise(image)
    is_speckled = ~np.isnan(noise.speckle_offsets)
    levels = pairs[:, 0]
    low, middle, high = np.percentile(levels, [10, 50, 90], axis=0)
    # This offset makes the three equally spaced.
    offsets = (middle**2 - low * high) / np.maximum(low + high - 2 * middle, 1e-3)
    is_skewed = low + high > 2 * middle
    offsets = np.where(is_skewed, offsets, np.inf).clip(_MIN_OFFSET, _MAX_OFFSET)
    offsets = np.where(is_speckled, noise.speckle_offsets, offsets).astype(np.float32)
    logs = _logarithms(levels, offsets).astype(np.float64)
    centre = logs.mean(axis=0)
    min_deviations = _MIN_DEVIATION / (middle.clip(0) + offsets)
    min_deviations[is_speckled] = _MIN_SPECKLE
    axes = np.diag(1 / np.maximum(logs.std(axis=0), min_deviations))
    if len(axes) > COMPONENTS:
        standard = (logs - centre) @ axes
        axes = axes @ np.linalg.eigh(standard.T @ standard)[1][:, -COMPONENTS:]
    spectra = Spectra(offsets, centre.astype(np.float32), axes.astype(np.float32), noise.is_heavy)
    unit = max(grain(spectra.of(pairs)), _MIN_GRAIN)
    return spectra._replace(axes=spectra.axes / np.float32(unit))


def measure_noise(image: InputImage) -> Noise:
    """Tell an image's noise from its statistics, whatever its gain and offset."""
    statistics = image.statistics()
    linear = image.norm._replace(soft=False)
    # A patch with a mask or with one value, as in a scene's blank border, tells nothing.
    patches = statistics.patches
    is_flat = (patches == patches[:, :1, :1]).mean(axis=(0, 1, 2)) > _MAX_FLAT_SHARE
    telling = np.flatnonzero(np.isfinite(patches[0]).all(axis=(0, 1)) & ~is_flat)
    if len(telling) < _MIN_PATCHES:
        return Noise(np.full(len(image.bands), np.nan), False)
    telling = telling[:: 1 + len(telling) // _ENOUGH_PATCHES]
    with np.errstate(all="ignore"):  # a flat band has no steps to divide by
        levels = linear.exact_levels(patches[..., telling].T, clip=False)
        middles = np.median(levels, axis=(1, 2))
        offsets = np.array(list(map(_speckle_offset, middles.T, _steps(levels, _SPECKLE_LAG).T)))
        roughness = np.array([spread.roughness[telling] for spread in statistics.spreads])
        noises = np.percentile(np.nan_to_num(roughness), 25, axis=1) / linear.widths() * 127.5
        is_white = np.percentile(_steps(levels, 1), 25, axis=0) < _WHITE_STEP * noises
        is_strong = noises > _HEAVY_NOISE * levels.clip(0, 255).std(axis=(0, 1, 2))
    return Noise(offsets, bool(np.mean(~np.isnan(offsets) | (is_white & is_strong)) > 0.5))


def _steps(patches: np.ndarray, lag: int) -> np.ndarray:
    """Return each patch's step in each band. An edge across it does not raise a median."""
    differences = [each[:, lag:] - each[:, :-lag] for each in (patches, patches.swapaxes(1, 2))]
    return np.median(np.abs(differences), axis=(0, 2, 3))


def _speckle_offset(middles: np.ndarray, steps: np.ndarray) -> float:
    """Return a band's offset if its patches' steps grow in line with their levels, and else NaN."""
    by_level = np.array_split(np.argsort(middles), 5)
    dark, bright = (np.median(middles[by_level[end]]) for end in (0, -1))
    calm, rough = (np.median(steps[by_level[end]]) for end in (0, -1))
    share = (rough - calm) / (bright - dark)
    if not (share >= _MIN_SPECKLE and rough >= _MIN_STEP_GROWTH * calm > 0):
        return np.nan
    dark_signal = calm / share
    signals = (middles - dark + dark_signal).clip(_SPECKLE_FLOOR * dark_signal)
    low, high = np.percentile(steps / signals, [10, 90])
    if not high <= np.clip(np.sqrt(rough / calm), *_MAX_SPECKLE_SPREAD) * low:
        return np.nan
    return max(dark_signal - dark, 0) + _SPECKLE_FLOOR * dark_signal


def sum_spectra(labels: np.ndarray, image: InputImage, spectra: Spectra) -> np.ndarray:
    """Return a row of sums for each label from 0."""
    sums = np.zeros((int(labels.max()) + 1, SPECTRUM + spectra.axes.shape[1]))
    margin = 1 + _NOISE_REACH * spectra.is_noisy
    for index in np.ndindex(labels.shape[:-2]):  # noise is told within each slice
        for rows in row_blocks(image.samples[index]):
            wider = slice(max(rows.start - margin, 0), rows.stop + margin)
            values, own = spectra.of(image.levels((*index, wider))), labels[index][wider]
            if spectra.is_noisy:
                values = _blurred(values, own > 0)
            _add_rows(own, values, rows.start - wider.start, rows.stop - wider.start, sums)
    return sums


def _blurred(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return (rows, columns, components) values, each blurred among the pixels that are used."""
    planes = blur(np.moveaxis(values, 2, 0) * used, _NOISE_SIGMA)
    planes /= np.maximum(blur(used[None], _NOISE_SIGMA), 1e-6)
    return np.ascontiguousarray(np.moveaxis(planes, 0, 2))


def _logarithms(levels: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return log(1 + levels / offsets), with a floor for levels far below 0."""
    ratios = levels / offsets
    np.maximum(ratios, -0.5, out=ratios)
    ratios += 1
    return np.log(ratios, out=ratios)


@compiled
def _add_rows(
    labels: np.ndarray, values: np.ndarray, top: int, bottom: int, sums: np.ndarray
) -> None:
    """Add the rows from `top` to `bottom` to their labels' sums. The others are neighbours."""
    height, width, components = values.shape
    for y in range(top, bottom):
        for x in range(width):
            if not labels[y, x]:
                continue
            # A neighbour that is missing is replaced by the pixel itself.
            up = np.uint32(y - (y > 0 and labels[y - 1, x] > 0))
            down = np.uint32(y + (y + 1 < height and labels[y + 1, x] > 0))
            left = np.uint32(x - (x > 0 and labels[y, x - 1] > 0))
            right = np.uint32(x + (x + 1 < width and labels[y, x + 1] > 0))
            row, squares, noise = sums[np.uint32(labels[y, x])], 0.0, 0.0
            for k in range(components):
                value = np.float64(values[y, x, k])
                around = (
                    values[up, x, k] + values[down, x, k] + values[y, left, k] + values[y, right, k]
                )
                # White noise gives this difference 1.25 times its own variance.
                noise += 0.8 * (value - 0.25 * around) ** 2
                squares += value * value
                row[SPECTRUM + k] += value
            row[AREA] += 1
            row[SQUARES] += squares
            row[NOISE] += noise
