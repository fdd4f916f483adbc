"""Scale the report's bandwidths to a picture's size, contrast and noise."""

import numpy as np

from msseg.picture.samples import Picture

REPORT_SIDE = 480  # the longer side of the pictures that the report's bandwidths suit
_ORDINARY_SIDE = 512  # up to here they are left alone

# From contrast (the span of nearly all levels) to a factor. It is proportional for a dim picture,
# as if that were a full-contrast one turned down, and 1 for any ordinary photograph.
_CONTRASTS, _CONTRAST_FACTORS = (0, 110, 140), (0, 0.48, 1)
_SMALLEST_FACTOR = 0.1  # keeps bandwidths at one level or more, so that rounding draws no borders
_NOISE_KEPT_IN = 4  # low contrast narrows the bandwidths only while noise ≤ this × the factor
_ORDINARY_NOISE = 12  # standard deviation in levels; more widens the bandwidths

_PATCH, _PATCHES_A_SIDE = 12, 24
_CONTRAST_SAMPLES = 100_000


def size_factor(height: int, width: int) -> float:
    longer = max(height, width)
    return 1.0 if longer <= _ORDINARY_SIDE else round(longer / REPORT_SIDE, 2)


def colour_factor(picture: Picture) -> float:
    noise = noise_level(picture)
    dim = max(np.interp(contrast(picture), _CONTRASTS, _CONTRAST_FACTORS), _SMALLEST_FACTOR)
    factor = max(min(max(dim, noise / _NOISE_KEPT_IN), 1), noise / _ORDINARY_NOISE)
    # Every further band adds to the distance between two pixels.
    return float(f"{factor * max(picture.samples.shape[2] / 3, 1) ** 0.5:.2g}")


def contrast(picture: Picture) -> float:
    """Return the span of the widest channel, without its top and bottom thousandth."""
    height, width, channels = picture.samples.shape
    step = 1 + int((height * width / _CONTRAST_SAMPLES) ** 0.5)
    levels = picture.levels(np.s_[::step, ::step])
    used = levels if picture.mask is None else levels[picture.mask[::step, ::step]]
    if not used.size:
        return 255.0
    low, high = np.percentile(used.reshape(-1, channels).T, [0.1, 99.9], axis=1)
    return float((high - low).max())


def noise_level(picture: Picture) -> float:
    """Return the deviation of pixel noise, from the calmest quarter of some scattered patches."""
    height, width, _ = picture.samples.shape
    if min(height, width) < 4 * _PATCH:  # too small to tell noise from content
        return 0.0
    rows, columns = (
        np.linspace(0, side - _PATCH, min(_PATCHES_A_SIDE, side // _PATCH), dtype=int)[:, None]
        + np.arange(_PATCH)
        for side in (height, width)
    )
    window = np.ix_(rows.ravel(), columns.ravel())
    shape = len(rows), _PATCH, len(columns), _PATCH, -1
    patches = picture.levels(window).reshape(shape)
    # A second difference along both axes removes ramps and straight edges, and multiplies white
    # noise by six.
    residue = np.diff(np.diff(patches, 2, axis=1), 2, axis=3) / 6
    deviations = np.sqrt((residue**2).mean(axis=(1, 3, 4)))
    if picture.mask is not None:
        deviations = deviations[picture.mask[window].reshape(shape).all(axis=(1, 3, 4))]
    return float(np.percentile(deviations, 25)) if deviations.size else 0.0
