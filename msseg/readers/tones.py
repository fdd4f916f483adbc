"""Masks and label images whose edges were smeared, by JPEG or by a soft brush.

Labels fill flat areas. Smearing adds *loose* pixels, which belong to no flat square of 2 by 2. Two
tones can be restored by a cut in the middle; with more, nobody can tell which label a pixel had.

Specks and thin lines are loose too, but a label's number says nothing of its neighbours' numbers.
So unless a file is known to be lossy, its loose pixels must lie on ramps, or differ only slightly.
"""

import functools

import numpy as np

from msseg.image.windows import row_blocks

_MIN_SPAN = 32  # levels between the extremes; fewer are those of labels that count up
_MIN_VALUES = 8  # that smearing adds; fewer may be classes, such as borders and roads
_MIN_THIN_SHARE = 0.85  # of a rippling image's values, that are mostly loose
_MIN_REPEATS = 8  # loose pixels of each such value; a tiny label has fewer
_MIN_EDGE_SHARE = 0.15  # of the pixels at an edge, that have such a value
_MIN_LOOSE_SHARE = 0.3  # of the pixels that are of neither tone
_MAX_LOOSE_SHARE = 0.7  # of all pixels; an image with more is noise or a photograph
_MIN_RAMP_SHARE = 0.85  # of loose pixels; of specks, about half lie on a ramp by chance
_MAX_RIPPLE = 0.1  # of the loose values' spread, by which a typical one differs from the next

# These are shares of the span between the extremes.
_EVEN = 1 / 8  # the most by which an even pixel's neighbours differ
_TONE_WIDTH = 1 / 16  # on each side of a tone
_MAX_RINGING = 1 / 4  # how far JPEG takes a value from its tone

_MIN_TONE_SHARE = 1 / 4  # of the pixels on its side of the cut
_BINS = 16  # between two tones, in which a third is looked for
_MIN_TONE = 16  # pixels
_MIN_THIRD_SHARE = 0.01  # of the rarer tone's pixels
_SNAP = 4  # levels; JPEG moves black and white by less


def sharpened(samples: np.ndarray, is_lossy: bool = False) -> np.ndarray:
    """Return a smeared image of two tones with only those. Any other is returned as it is."""
    levels = _as_levels(samples)
    if levels is None:
        return samples
    band = _widest_band(levels)
    counts = _histogram(band)
    values = np.flatnonzero(counts)
    low, high = int(values[0]), int(values[-1])
    if len(values) < 3 or high - low < _MIN_SPAN:
        return samples

    cut, width = (low + high + 1) // 2, int(_TONE_WIDTH * (high - low))
    dark, light = int(counts[:cut].argmax()), cut + int(counts[cut:].argmax())
    for tone, end, side in ((dark, low, counts[:cut]), (light, high, counts[cut:])):
        near = counts[max(tone - width, 0) : tone + width + 1].sum()
        is_common = near >= max(_MIN_TONE, _MIN_TONE_SHARE * side.sum())
        if not is_common or abs(tone - end) > _MAX_RINGING * (high - low):
            return samples
    if not (is_lossy or _is_smear_of(band, dark, light)):
        return samples

    colours = np.atleast_3d(levels)
    tones = np.array([np.median(colours[band == tone], axis=0) for tone in (dark, light)])
    limit = max(_MIN_TONE, _MIN_THIRD_SHARE * min(counts[:cut].sum(), counts[cut:].sum()))
    if _third_tone(colours[1:-1, 1:-1][_is_even(band, high - low)], tones) > limit:
        return samples
    tones = np.where(tones < _SNAP, 0, np.where(tones > 255 - _SNAP, 255, tones.round()))
    tones = (tones * _white(samples) / 255).astype(samples.dtype)
    return tones[(band > (dark + light) / 2).view(np.uint8)].reshape(samples.shape)


def is_smeared(samples: np.ndarray, is_lossy: bool) -> bool:
    """Tell whether many of the values along an image's edges are no labels.

    Only 8-bit images are looked at. Thousands of labels, numbered by rows, would pass for a ramp.
    """
    if samples.dtype != np.uint8 or min(samples.shape[:2]) < 3:
        return False
    band = _widest_band(samples)
    counts = _histogram(band)
    if np.count_nonzero(counts) < 3:
        return False
    is_loose = _is_loose(band)
    if is_lossy:
        return bool(is_loose.any())
    centre, *neighbours = _with_neighbours(band)
    # A label's own edge has some loose pixels, but it is mostly flat.
    is_thin = 2 * _histogram(centre[is_loose]) > counts
    thin_count, is_smear = is_thin.sum(), is_loose & is_thin[centre]
    at_edge = functools.reduce(np.logical_or, (centre != each for each in neighbours))
    least = max(_MIN_REPEATS * thin_count, _MIN_EDGE_SHARE * at_edge.sum())
    is_few = thin_count < _MIN_VALUES or is_smear.sum() < least
    if is_few or np.ptp(band) < _MIN_SPAN or _counts_up(band):
        return False
    if _is_on_ramp(band)[is_smear].mean() >= _MIN_RAMP_SHARE:
        return True
    # A JPEG that was saved again as a PNG ripples around its few flat values.
    smear = centre[is_smear].astype(np.int16)
    ripple = np.median(np.mean([abs(each[is_smear] - smear) for each in neighbours], axis=0))
    return bool(
        ripple < _MAX_RIPPLE * np.ptp(np.quantile(smear, [0.1, 0.9]))
        and thin_count >= _MIN_THIN_SHARE * np.count_nonzero(counts)
        and is_loose.mean() <= _MAX_LOOSE_SHARE
    )


def _is_smear_of(band: np.ndarray, dark: int, light: int) -> bool:
    """Tell whether a band's values besides two tones are ramps between those, or their ringing."""
    centre, is_loose, is_ramp = band[1:-1, 1:-1], _is_loose(band), _is_on_ramp(band)
    is_other = (centre != dark) & (centre != light)
    reach = _MAX_RINGING * (light - dark)
    is_midway = (centre > dark + reach) & (centre < light - reach)
    smear = centre[is_other & is_loose]
    if len(smear) < _MIN_LOOSE_SHARE * is_other.sum():
        return False
    if is_ramp[is_midway].sum() < _MIN_RAMP_SHARE * is_midway.sum():
        return False
    # Smearing adds values to both tones. A single one between them may be the class of borders.
    sides = smear[smear <= (dark + light) / 2], smear[smear > (dark + light) / 2]
    if min(map(len, sides)) < _MIN_TONE:
        return False
    if is_ramp[is_other & is_loose].mean() >= _MIN_RAMP_SHARE:
        return True
    return bool(len(np.unique(smear)) > _MIN_VALUES / 2 and is_loose.mean() <= _MAX_LOOSE_SHARE)


def _counts_up(band: np.ndarray) -> bool:
    """Tell whether values are numbered as they are met, row by row, as programs number labels."""
    values, firsts = np.unique(band, return_index=True)
    rows, columns = np.divmod(firsts[values > 0], band.shape[1])
    is_straight_ramp = not (np.ptp(rows) and np.ptp(columns))
    return bool((np.diff(firsts[values > 0]) > 0).all()) and not is_straight_ramp


def _white(samples: np.ndarray) -> int:
    return int(np.iinfo(samples.dtype).max) if samples.dtype.kind == "u" else 1


def _as_levels(samples: np.ndarray) -> np.ndarray | None:
    """Return an image in 8 bits, or None if a paint program would not have written it."""
    if min(samples.shape[:2]) < 3 or samples.dtype.kind not in "uf" or not samples.min() >= 0:
        return None
    if samples.dtype == np.uint8:
        return samples
    scale = 255 / _white(samples)
    if not 128 <= float(samples.max()) * scale < 255.5:
        return None
    return np.rint(samples * np.float32(scale)).astype(np.uint8)


def _widest_band(samples: np.ndarray) -> np.ndarray:
    return max(np.moveaxis(np.atleast_3d(samples), 2, 0), key=np.ptp)


def _histogram(values: np.ndarray) -> np.ndarray:
    """Count each of 256 values. It goes by blocks, since NumPy first widens them to 64 bits."""
    blocks = (np.bincount(values[rows].ravel(), minlength=256) for rows in row_blocks(values))
    return sum(blocks, np.zeros(256, np.int64))


def _is_loose(band: np.ndarray) -> np.ndarray:
    """Tell for each inner pixel whether it is in no square of four equal ones."""
    first = band[:-1, :-1]
    is_flat = (first == band[1:, :-1]) & (first == band[:-1, 1:]) & (first == band[1:, 1:])
    return ~(is_flat[:-1, :-1] | is_flat[1:, :-1] | is_flat[:-1, 1:] | is_flat[1:, 1:])


def _is_on_ramp(band: np.ndarray) -> np.ndarray:
    """Tell for each inner pixel whether its value lies between those on two opposite sides."""
    centre, above, below, left, right = _with_neighbours(band)
    is_ramp = np.zeros(centre.shape, bool)
    for one, other in ((above, below), (left, right)):
        is_ramp |= (np.minimum(one, other) < centre) & (centre < np.maximum(one, other))
    return is_ramp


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
