"""Recognize a grey or toned image that was saved in three bands."""

import dataclasses

import numpy as np

from msseg.image.bands import Band, Layers
from msseg.image.normalization import Normalization
from msseg.image.samples import InputImage
from msseg.image.windows import row_blocks

# A toner gives each grey one tint. All are in levels.
_TONE = 2  # the width of the greys that are taken for one
_MIN_TONES = 32  # with fewer, each colour of a drawing could have its own
_BLOCK = 8  # pixels a side, whose mean has little of a JPEG's or a scanner's colour noise
_MAX_STRAY = 12.0  # of a block from its greys' tints; one that strays further is coloured
_MAX_MEAN_STRAY = 3.0
_MAX_MEAN_BESIDE_MARKS = 1.0  # a pale scene with a few colours in it strays more
_MAX_TINT = 0.5  # the tints' deviation, as a share of the greys'


def is_monochrome(image: InputImage) -> bool:
    """Tell whether an image is in colour, but its colour says nothing that lightness does not."""
    return image.is_colour and coloured_share(image) == 0


def coloured_share(image: InputImage) -> float:
    """Return how much of a colour image is marks on a grey or toned image; 1 if it is none."""
    patches = image.statistics().patches
    if np.array_equal(patches[:2], patches[1:], equal_nan=True):
        return 0
    levels = image.norm.levels(patches[:, ::2, ::2].T)  # (patches, columns, rows, bands)
    used = ~np.isnan(levels[..., 0])
    greys = levels[used].mean(axis=1)
    tints = levels[used] - greys[:, None]
    tones = ((greys - greys.min(initial=0)) / _TONE).astype(int)

    def gaps_from_tint(counted: np.ndarray) -> np.ndarray:
        sums = np.column_stack([np.bincount(tones, tint * counted) for tint in tints.T])
        return tints - (sums / np.bincount(tones, counted).clip(1)[:, None])[tones]

    if np.count_nonzero(np.bincount(tones)) < _MIN_TONES:
        return 1
    # The tints are measured again without the marks, which pull them off.
    distances = np.linalg.norm(gaps_from_tint(np.ones(len(tones))), axis=1)
    is_plain = distances <= _MAX_STRAY + 2 * distances.mean()
    if tints[is_plain].var(axis=0).sum() > _MAX_TINT**2 * greys.var():
        return 1
    gaps = np.zeros(levels.shape)
    gaps[used] = gaps_from_tint(is_plain)
    across = len(patches[0]) // _BLOCK
    shape = len(gaps), across, _BLOCK // 2, across, _BLOCK // 2, -1
    strays = np.linalg.norm(gaps.reshape(shape).mean(axis=(2, 4)), axis=-1)
    strays = strays[used.reshape(shape).any(axis=(2, 4, 5))]
    is_mark = strays > _MAX_STRAY
    limit = _MAX_MEAN_BESIDE_MARKS if is_mark.any() else _MAX_MEAN_STRAY
    has_toner = strays[~is_mark].sum() <= limit * np.count_nonzero(~is_mark)
    return float(is_mark.mean()) if has_toner else 1


def in_one_band(image: InputImage) -> InputImage:
    """Return a flat colour image's luma."""
    luma = np.empty((*image.shape, 1), image.samples.dtype)
    for rows in row_blocks(image.samples):
        values = _luma(image.samples[rows])
        luma[rows, :, 0] = values if luma.dtype.kind == "f" else np.rint(values)
    norm = Normalization.of(_luma(np.array(image.norm.ranges).T).tolist(), 1, image.norm.soft)
    layers = Layers(luma, (Band(),), (1,))
    return dataclasses.replace(image.with_samples(luma), norm=norm, layers=layers, chosen=(0,))


def _luma(colours: np.ndarray) -> np.ndarray:
    """Return the luma of (…, 3) values. Written from green, it is exact where they are equal."""
    red, green, blue = np.moveaxis(colours.astype(float), -1, 0)
    with np.errstate(all="ignore"):  # masked pixels may hold anything
        return green + 0.299 * (red - green) + 0.114 * (blue - green)
