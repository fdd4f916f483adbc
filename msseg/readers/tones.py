"""Masks and label images whose edges were smeared, by JPEG or by a soft brush.

A label fills flat areas. Smearing adds *thin* values, which lie only along the edges. Two tones can
be restored by a cut in the middle; with more, nobody can tell which label a thin value was.
Only 8-bit images are looked at, as those are what cameras' formats and paint programs write.
"""

import functools

import numpy as np

from msseg.image.windows import row_blocks

_MAX_FLAT_SHARE = 0.5  # of a thin value's pixels, that equal their neighbours below and beside
_MIN_THIN_VALUES = 3  # fewer may be classes, such as borders and roads
_MIN_THIN_SHARE = 0.5  # of a smeared image's edge pixels
_MIN_BETWEEN_SHARE = 0.25  # of its thin pixels, that part two other values; a line's do not
_MIN_EVEN_SHARE = 0.1  # of the pixels; an image with fewer is noise, and no painting

# These are shares of the span between the extremes.
_EVEN = 1 / 8  # the most by which an even pixel's neighbours differ
_TONE_WIDTH = 1 / 16  # on each side of a tone
_MAX_RINGING = 1 / 4  # how far JPEG takes a value from its tone

_MIN_SPAN = 32  # levels between two tones
_MIN_TONE_SHARE = 1 / 4  # of the pixels on its side of the cut
_BINS = 16  # between two tones, in which a third is looked for
_MIN_THIRD_TONE = 16  # pixels
_MIN_THIRD_SHARE = 0.01  # of the rarer tone's pixels
_SNAP = 4  # levels; JPEG moves black and white by less


def sharpened(samples: np.ndarray) -> np.ndarray:
    """Return a smeared image of two tones with only those. Any other is returned as it is."""
    band = _widest_band(samples)
    if band is None:
        return samples
    counts = _histogram(band)
    values = np.flatnonzero(counts)
    low, high = int(values[0]), int(values[-1])
    if len(values) < 4 or high - low < _MIN_SPAN:
        return samples

    cut, width = (low + high + 1) // 2, int(_TONE_WIDTH * (high - low))
    dark, light = int(counts[:cut].argmax()), cut + int(counts[cut:].argmax())
    is_thin = _thin_values(band, counts)
    is_thin[[dark, light]] = False
    for tone, end, side in ((dark, low, np.s_[:cut]), (light, high, np.s_[cut:])):
        share = counts[max(tone - width, 0) : tone + width + 1].sum() / counts[side].sum()
        is_tone = share >= _MIN_TONE_SHARE and abs(tone - end) <= _MAX_RINGING * (high - low)
        if not (is_tone and is_thin[side].any()):
            return samples

    colours = np.atleast_3d(samples)
    tones = np.array([np.median(colours[band == tone], axis=0) for tone in (dark, light)])
    is_even = _is_even(band, high - low)
    limit = max(_MIN_THIRD_TONE, _MIN_THIRD_SHARE * min(counts[:cut].sum(), counts[cut:].sum()))
    if is_even.mean() < _MIN_EVEN_SHARE or _third_tone(colours[1:-1, 1:-1][is_even], tones) > limit:
        return samples
    tones = np.where(tones < _SNAP, 0, np.where(tones > 255 - _SNAP, 255, tones)).astype(np.uint8)
    return tones[(band > (dark + light) / 2).view(np.uint8)].reshape(samples.shape)


def is_smeared(samples: np.ndarray, is_lossy: bool) -> bool:
    """Tell whether most of the values along an image's edges are thin ones, and so no labels."""
    band = _widest_band(samples)
    if band is None:
        return False
    counts = _histogram(band)
    # A value that occurs once is a label of one pixel.
    is_thin = _thin_values(band, counts) & (counts > 1)
    if is_thin.sum() < _MIN_THIN_VALUES:
        return False
    if is_lossy:
        return True
    centre, above, below, left, right = _with_neighbours(band)
    thin = is_thin[centre]
    at_edge = (centre != above) | (centre != below) | (centre != left) | (centre != right)
    between = (centre != above) & (centre != below) & (above != below)
    between |= (centre != left) & (centre != right) & (left != right)
    return bool(
        thin.sum() > _MIN_THIN_SHARE * at_edge.sum()
        and (thin & between).sum() > _MIN_BETWEEN_SHARE * thin.sum()
        and _is_even(band, int(np.ptp(band))).mean() >= _MIN_EVEN_SHARE
    )


def _widest_band(samples: np.ndarray) -> np.ndarray | None:
    """Return the band that spans the most levels; None if the image is not one to look at."""
    if samples.dtype != np.uint8 or min(samples.shape[:2]) < 3:
        return None
    return max(np.moveaxis(np.atleast_3d(samples), 2, 0), key=np.ptp)


def _histogram(values: np.ndarray) -> np.ndarray:
    """Count each of 256 values. It goes by blocks, since NumPy first widens them to 64 bits."""
    blocks = (np.bincount(values[rows].ravel(), minlength=256) for rows in row_blocks(values))
    return sum(blocks, np.zeros(256, np.int64))


def _thin_values(band: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Tell for each of 256 values whether it occurs, but seldom in a flat area."""
    first = band[:-1, :-1]
    is_flat = (first == band[1:, :-1]) & (first == band[:-1, 1:]) & (first == band[1:, 1:])
    return _histogram(first[is_flat]) < _MAX_FLAT_SHARE * counts


def _with_neighbours(band: np.ndarray) -> list[np.ndarray]:
    """Return the inner pixels, and those above, below, to the left and to the right of each."""
    return [band[1:-1, 1:-1], band[:-2, 1:-1], band[2:, 1:-1], band[1:-1, :-2], band[1:-1, 2:]]


def _is_even(band: np.ndarray, span: int) -> np.ndarray:
    """Tell for each inner pixel whether it is on no steep slope."""
    around = _with_neighbours(band)
    highest, lowest = (functools.reduce(end, around) for end in (np.maximum, np.minimum))
    return highest - lowest <= _EVEN * span


def _third_tone(colours: np.ndarray, tones: np.ndarray) -> float:
    """Return about how many of these (n, bands) pixels are of neither tone, nor on a slope between.

    Slopes give a histogram that falls from either tone to the middle. A third tone is a peak in it,
    or else a colour off the line between the two.
    """
    step = 1 + len(colours) // 1_000_000
    offsets, axis = colours[::step] - tones[0], tones[1] - tones[0]
    places = offsets @ axis / (axis @ axis)
    is_off = np.abs(offsets - places[:, None] * axis).max(axis=1) > _MAX_RINGING * abs(axis).max()
    counts = np.bincount((places * _BINS).clip(0, _BINS - 1).astype(int), minlength=_BINS)
    valleys = np.maximum(np.minimum.accumulate(counts), np.minimum.accumulate(counts[::-1])[::-1])
    return step * max(is_off.sum(), (counts - 2 * valleys).max())
