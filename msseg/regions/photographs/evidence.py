"""What each pixel says about colour, texture and edges.

The scales and bin limits here, in pixels and Lab levels, are part of the fitted cost: after
changing one, run `make fit`.
"""

from typing import NamedTuple

import numpy as np

from msseg.picture.sampling import Sample
from msseg.regions.photographs.filters import blur, slopes, steepness
from msseg.runtime.threads import Threads

# The histograms' bins lie end to end: lightness, joint colour, and gradient strength by direction.
BIN_STARTS = np.cumsum([0, 24, 6 * 6 * 6, 8 * 4])
# The edge maps, in the order of `Evidence.edges`.
FINE, MEDIUM, BROAD, STANDOUT, HUE, TEXTURE, DIRECTION = range(EDGES := 7)

_FINE_SIGMA, _MEDIUM_SIGMA, _BROAD_SIGMA = 0.7, 1.6, 7.0
_CONTEXT_SIGMA = 5.0  # of the surround that an edge must stand out from


class Evidence(NamedTuple):
    bins: np.ndarray  # (rows, columns, histograms) uint16
    edges: np.ndarray  # (rows, columns, EDGES) float32
    lab: np.ndarray  # (rows, columns, 3) float32
    stride: int  # pixels of the picture to one of these


def gather_evidence(sample: Sample, threads: Threads) -> Evidence:
    lab = _three_planes(sample)
    fine = blur(lab, _FINE_SIGMA)
    across, down = (slope[0] for slope in slopes(fine[:1]))
    # Doubling the gradient's angle makes opposite gradients alike.
    strength = np.sqrt(across**2 + down**2)
    doubled = np.stack([across**2 - down**2, 2 * across * down])

    def colour_edges() -> dict[int, np.ndarray]:
        sharp, medium = steepness(fine), blur(lab, _MEDIUM_SIGMA)
        return {
            FINE: sharp,
            MEDIUM: steepness(medium),
            BROAD: steepness(blur(lab, _BROAD_SIGMA)),
            STANDOUT: 4 * sharp / (1 + blur(sharp[None], _CONTEXT_SIGMA)[0]),
            HUE: steepness(100 * medium[1:] / (medium[:1] + 40)),  # shading leaves this alone
        }

    pending = threads.start(colour_edges)
    energy = np.log(2 + blur(strength[None], _MEDIUM_SIGMA))
    edges = {
        TEXTURE: 30 * steepness(blur(energy, _BROAD_SIGMA)),
        DIRECTION: 30 * steepness(blur(doubled / (strength**2 + 4), _CONTEXT_SIGMA)),
    }
    a, b = fine[1:] / np.sqrt(np.abs(fine[1:]) + 12)  # finer bins near grey, where most colours are
    direction = (doubled[0] > doubled[1]) * np.uint16(2) + (doubled[0] > -doubled[1])
    bins = [
        _binned(lab[0], 0, 256, 24),
        (_binned(lab[0], 0, 256, 6) * 6 + _binned(a, -6, 9, 6)) * 6 + _binned(b, -7.5, 10.5, 6),
        _binned(np.log1p(1.5 * strength), 0, 4, 8) * 4 + direction,
    ]
    edges |= pending()
    return Evidence(
        np.dstack(bins) + BIN_STARTS[:-1].astype(np.uint16),
        np.dstack([edges[kind] for kind in range(EDGES)]),
        np.dstack(list(lab)),
        sample.stride,
    )


def _binned(values: np.ndarray, low: float, high: float, count: int) -> np.ndarray:
    return np.clip((values - low) * (count / (high - low)), 0, count - 1).astype(np.uint16)


def _three_planes(sample: Sample) -> np.ndarray:
    """Return L, a and b, or their like for grey and many-band pictures, with the mask filled in."""
    levels = sample.levels if sample.levels.shape[2] in (1, 3) else _as_lab(sample)
    planes = np.zeros((3, *sample.used.shape), np.float32)
    planes[: levels.shape[2]] = np.moveaxis(levels, 2, 0)
    if not sample.used.all():  # or the mask's rim would count as an edge
        weights = blur(sample.used[None], _BROAD_SIGMA)
        around = blur(planes * sample.used, _BROAD_SIGMA) / np.maximum(weights, 1e-9)
        planes = np.where(sample.used, planes, around)
    return planes


def _as_lab(sample: Sample) -> np.ndarray:
    """Take the bands' mean for lightness, and the rest's two principal components for colour."""
    lightness = sample.levels.mean(axis=2, keepdims=True)
    rest = sample.levels - lightness
    axes = np.linalg.eigh(np.cov(rest[sample.used].T, bias=True))[1][:, :-3:-1]
    axes *= np.sign(axes[np.abs(axes).argmax(axis=0), [0, 1]])
    # Scaled so that three bands would spread about as far as a and b do.
    colour = (rest - rest[sample.used].mean(axis=0)) @ axes * (2.5 / len(axes) ** 0.5)
    return np.dstack([lightness, colour])
