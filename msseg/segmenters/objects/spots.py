"""Find spots, such as foci, vesicles or single molecules, in a plane or a volume.

They are the modes of the brightness once the slow background is taken off, so they may lie on a
cell or in a nucleus. Each is scored by how far it stands out of the noise and texture around it.
"""

import math

import numpy as np

from msseg.image.morphology import erode, opening
from msseg.image.smoothing import blur_where
from msseg.image.windows import as_volume
from msseg.labels.maps import keep_largest_pieces
from msseg.labels.measures import radius_of
from msseg.runtime.indexing import around, flatten
from msseg.runtime.jit import compiled, inlined
from msseg.segmenters.objects.clustering import nearest_bandwidths
from msseg.segmenters.objects.detection import Candidates
from msseg.segmenters.objects.inputs import Signal

# Lengths in a spot's radii.
_SMOOTHING = 0.38
_LINE_REACH = 2.2  # a spot is gone at this distance, in every direction
_SURROUNDINGS = 4  # the deviation of the window in which noise is measured

_MIN_SMOOTHING = 0.7  # pixels
_MIN_SURROUNDINGS = 8  # pixels
_MIN_RADIUS_OVER_HOT_PIXELS = 1.2  # pixels; smaller spots cannot be told from those
# A microscope draws a spot out along z, so the line is longer there, and need not pass all of it.
_AXIAL_REACH = 1.1
_AXIAL_ALLOWANCE = 2
_DIRECTIONS = (0, 1), (1, 0), (1, 1), (1, -1)

# What white noise of deviation 1 gives, as measured.
_PIT_DEPTH = 0.44  # the mean depth of its pits, once smoothed to that deviation; for some sizes 0.5
_ROUGHNESS = 0.53  # the mean gap between a pixel and its blur by `_MIN_SMOOTHING`
# How much higher those peaks are, by Cornish and Fisher's expansion, for each share of the pixels
# past a half that lie below the mean, and for each share of the noise that smoothing leaves.
_TAIL_PER_SHARE = 20
_DARK_NOISE = 0.3  # the darkest place is taken to have the shot noise of this much signal
_MIN_NOISE = 0.002  # of the signal's range
_EVEN_ODDS = 6  # deviations of the noise, at which a spot scores 0.5
_STEEPNESS = 3  # the odds rise with this power of a spot's height
_MIN_SCORE = 0.15
_MAX_WIDTH = 2  # times that of the hint, and a pixel; what is wider is no spot


def find_spots(
    signal: Signal, radius: float, bandwidths: np.ndarray, depth: float = 1.0
) -> Candidates:
    """Outline each spot of about this radius at half its height. Slices are `depth` pixels apart.

    Modes that are within a bandwidth, the one nearest to the radius, are one spot.
    """
    used = signal.coverage > 0
    values = signal.weighted
    if not used.all():  # or the edge of the mask would be a cliff
        values = np.where(used, values, blur_where(values, used, _LINE_REACH * radius, depth))
    if radius >= _MIN_RADIUS_OVER_HOT_PIXELS:
        values = _without_hot_pixels(values)
    sigma = max(_SMOOTHING * radius, _MIN_SMOOTHING)
    smooth = blur_where(values, None, sigma, depth)

    # 1. Take off the background. An edge or a fibre goes on in some direction; a spot does not.
    reach = _LINE_REACH * radius + 1
    heights, prominences = _top_hats(smooth, reach)
    background = smooth - prominences
    # A broad hill rises three or four times as much over twice the distance; a spot no more.
    prominences -= np.minimum((_top_hats(smooth, 2 * reach)[1] - prominences) / 2, prominences)
    half = math.ceil(_AXIAL_REACH * reach / depth)
    if values.ndim == 3 and len(values) > 2 * half:  # nor is the cap of a larger ball a spot
        axial = smooth - opening(smooth, (1, 0, 0), half)
        np.minimum(prominences, _AXIAL_ALLOWANCE * axial, out=prominences)

    # 2. Let each pixel climb to its mode.
    bandwidth = float(nearest_bandwidths(bandwidths, np.array(radius)))
    modes = np.empty(values.size, np.int32)
    _point_uphill(as_volume(heights), bandwidth, max(bandwidth / depth, 1), modes)
    flatten(modes)
    peaks = np.flatnonzero((modes == np.arange(len(modes), dtype=np.int32)) & used.ravel())

    # 3. Score the modes.
    noise = _noise(values, smooth, background, used, radius, sigma, depth).ravel()[peaks]
    sigmas = np.array([sigma / depth, sigma, sigma][-values.ndim :])
    places = np.column_stack(np.unravel_index(peaks, values.shape))
    insets = np.minimum(places + 0.5, np.array(values.shape) - places - 0.5)
    noise *= np.sqrt(1 + np.exp(-((insets / sigmas) ** 2))).prod(axis=1)  # a border mirrors it
    odds = (prominences.ravel()[peaks] / noise / _EVEN_ODDS).astype(float) ** _STEEPNESS
    scores = odds / (1 + odds)
    is_kept = scores > _MIN_SCORE
    peaks, scores = peaks[is_kept], scores[is_kept]

    # 4. Outline them.
    label_of_mode = np.zeros(len(modes), np.int32)
    label_of_mode[peaks] = np.arange(1, len(peaks) + 1)
    is_inside = 2 * heights.ravel() >= heights.ravel()[modes]
    labels = keep_largest_pieces((label_of_mode[modes] * is_inside).reshape(used.shape) * used)
    areas = np.bincount(labels.ravel(), minlength=len(peaks) + 1)
    radii = radius_of(areas.clip(1) * (depth if labels.ndim == 3 else 1), labels.ndim)
    # A slope that rises to the border looks like a peak there, but it is wider than half a spot.
    is_at_border = np.append(False, (insets[is_kept, -2:] < 1).any(axis=1))
    widest = np.where(is_at_border, radius + 0.5, _MAX_WIDTH * radius + 1)
    return Candidates(
        labels,
        np.pad(places[is_kept], [(1, 0), (0, 0)]),
        np.full(len(areas), bandwidth),
        radii,
        np.append(0, scores) * (radii < widest),
    )


def _steps(ndim: int) -> list[tuple[int, ...]]:
    """Return the directions within a slice."""
    return [(0, *direction)[-ndim:] for direction in _DIRECTIONS]


def _without_hot_pixels(values: np.ndarray) -> np.ndarray:
    """Lower each pixel that is brighter than all of its eight neighbours to the brightest."""
    ends = np.array([0, np.inf, 0])
    brightest = -np.min([erode(-values, step, ends) for step in _steps(values.ndim)], axis=0)
    return np.minimum(values, brightest)


def _top_hats(smooth: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Return how far each pixel is above the lowest and the highest of the openings by lines."""
    greatest, least = np.zeros_like(smooth), np.full_like(smooth, np.inf)
    for step in _steps(smooth.ndim):
        half = math.ceil(reach / math.hypot(*step))
        top_hat = smooth - opening(smooth, step, half)
        np.maximum(greatest, top_hat, out=greatest)
        np.minimum(least, top_hat, out=least)
    return greatest, least.clip(0)  # a diagonal that is mirrored at the border can overshoot


def _noise(
    values: np.ndarray,
    smooth: np.ndarray,
    background: np.ndarray,
    used: np.ndarray,
    radius: float,
    sigma: float,
    depth: float,
) -> np.ndarray:
    """Return the local deviation of the smoothed background.

    Texture has as many pits as peaks, and spots add only peaks, so the pits measure it. A
    background that is clipped at 0 has no pits, and is measured by its roughness. Where photons
    are few, most pixels lie below their neighbours' mean, and peaks by chance are higher.
    """
    window = max(_SURROUNDINGS * radius, _MIN_SURROUNDINGS)
    pits = _top_hats(-smooth, _LINE_REACH * radius + 1)[1]
    texture = blur_where(pits, used, window, math.inf) / _PIT_DEPTH
    gaps = values - blur_where(values, None, _MIN_SMOOTHING, math.inf)
    impulse = np.zeros([min(side, 2 * math.ceil(3 * sigma) + 1) for side in values.shape])
    impulse[tuple(side // 2 for side in impulse.shape)] = 1
    gain = np.linalg.norm(blur_where(impulse, None, sigma, depth))
    roughness = blur_where(np.abs(gaps), used, window, math.inf) * (gain / _ROUGHNESS)
    below = blur_where(gaps <= 0, used, window, math.inf)
    skew = 1 + _TAIL_PER_SHARE * gain * (below - 0.5).clip(0)
    # There is more shot noise on a fibre, or in a small nucleus, than around it.
    beneath, around_it = (
        each.clip(0) + _DARK_NOISE
        for each in (background, blur_where(smooth, used, window, math.inf))
    )
    shot = np.sqrt(beneath / around_it).clip(1)
    return (shot * skew * np.maximum(texture, roughness)).clip(_MIN_NOISE)


@compiled
def _point_uphill(heights: np.ndarray, reach: float, z_reach: float, uphill: np.ndarray) -> None:
    """Point each voxel at its highest neighbour, and one that has none at the highest in reach."""
    at = 0
    for z in range(heights.shape[0]):
        for y in range(heights.shape[1]):
            for x in range(heights.shape[2]):
                uphill[at] = at
                if heights[z, y, x] > 0:
                    uphill[at] = _highest(heights, z, y, x, 1.5, 1.0)
                    if uphill[at] == at:
                        uphill[at] = _highest(heights, z, y, x, reach, z_reach)
                at += 1


@inlined
def _highest(heights: np.ndarray, z: int, y: int, x: int, reach: float, z_reach: float) -> int:
    """Return the flat index of the highest voxel in a cylinder; of equal ones, the first."""
    depth, height, width = heights.shape
    best, place = np.float32(-1), 0
    for k in around(z, z_reach, depth):
        for j in around(y, reach, height):
            for i in around(x, np.sqrt(reach**2 - (j - y) ** 2), width):
                if heights[k, j, i] > best:
                    best, place = heights[k, j, i], (k * height + j) * width + i
    return place
