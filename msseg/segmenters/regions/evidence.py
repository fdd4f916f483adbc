"""What each pixel says about colour, texture and edges.

The scales and bin limits here, in pixels and Lab levels, are part of the trained cost: after
changing one, run `make fit`.
"""

from typing import NamedTuple

import numpy as np

from msseg.image.sampling import Sample
from msseg.image.smoothing import blur
from msseg.runtime.jit import compiled
from msseg.runtime.threads import Threads

# The histograms' bins lie end to end: lightness, joint colour, and gradient strength by direction.
BIN_STARTS = np.cumsum([0, 24, 6 * 6 * 6, 8 * 4])
# The edge maps, in the order of `Evidence.edges`.
EDGES = 7
FINE, MEDIUM, BROAD, STANDOUT, HUE, TEXTURE, DIRECTION = range(EDGES)

_FINE_SIGMA = 0.7
_MEDIUM_SIGMA = 1.6
_BROAD_SIGMA = 7.0
_CONTEXT_SIGMA = 5.0  # of the surround that an edge must stand out from


class Evidence(NamedTuple):
    """What is known of each pixel, on a grid that may be coarser than the image."""

    bins: np.ndarray  # (rows, columns, histograms) uint16
    edges: np.ndarray  # (rows, columns, EDGES) float32
    lab: np.ndarray  # (rows, columns, 3 or more) float32
    stride: int  # pixels of the image to one of these


def gather_evidence(sample: Sample, threads: Threads) -> Evidence:
    """Measure the edge maps and the histograms' bins of an image's Lab levels."""
    lab = _planes(sample)
    fine = blur(lab, _FINE_SIGMA)
    across, down = (slope[0] for slope in gradients(fine[:1]))
    # Doubling the gradient's angle makes opposite gradients alike.
    strength = np.sqrt(across**2 + down**2)
    doubled = np.stack([across**2 - down**2, 2 * across * down])

    def colour_edges() -> dict[int, np.ndarray]:
        sharp, medium = gradient_magnitude(fine), blur(lab, _MEDIUM_SIGMA)
        return {
            FINE: sharp,
            MEDIUM: gradient_magnitude(medium),
            BROAD: gradient_magnitude(blur(lab, _BROAD_SIGMA)),
            STANDOUT: 4 * sharp / (1 + blur(sharp[None], _CONTEXT_SIGMA)[0]),
            # Shading leaves this ratio alone.
            HUE: gradient_magnitude(100 * medium[1:] / (medium[:1].clip(0) + 40)),
        }

    pending = threads.start(colour_edges)
    energy = np.log(2 + blur(strength[None], _MEDIUM_SIGMA))
    edges = {
        TEXTURE: 30 * gradient_magnitude(blur(energy, _BROAD_SIGMA)),
        DIRECTION: 30 * gradient_magnitude(blur(doubled / (strength**2 + 4), _CONTEXT_SIGMA)),
    }
    # Finer bins near grey, where most colours are.
    a, b = fine[1:3] / np.sqrt(np.abs(fine[1:3]) + 12)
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
    """Return each value's bin, among `count` equal ones from `low` to `high`."""
    return np.clip((values - low) * (count / (high - low)), 0, count - 1).astype(np.uint16)


def _planes(sample: Sample) -> np.ndarray:
    """Return L, a, b and any further colour planes, with the mask filled in."""
    channels = sample.levels.shape[2]
    planes = np.zeros((max(channels, 3), *sample.used.shape), np.float32)
    planes[:channels] = np.moveaxis(sample.levels, 2, 0)
    if not sample.used.all():  # or the mask's rim would count as an edge
        weights = blur(sample.used[None], _BROAD_SIGMA)
        around = blur(planes * sample.used, _BROAD_SIGMA) / np.maximum(weights, 1e-9)
        planes = np.where(sample.used, planes, around)
    return planes


# Gradients of (planes, H, W) float32 stacks.


def gradients(planes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the central differences along x and along y."""
    padded = np.pad(planes, ((0, 0), (1, 1), (1, 1)), "edge")
    across = padded[:, 1:-1, 2:] - padded[:, 1:-1, :-2]
    return across / 2, (padded[:, 2:, 1:-1] - padded[:, :-2, 1:-1]) / 2


def gradient_magnitude(planes: np.ndarray) -> np.ndarray:
    """Return the (H, W) gradient magnitude of the planes taken together."""
    squares = np.zeros(planes.shape[1:], np.float32)
    _add_squared_differences(np.ascontiguousarray(planes, np.float32), squares)
    return np.sqrt(squares, out=squares) / 2


@compiled
def _add_squared_differences(planes: np.ndarray, squares: np.ndarray) -> None:
    count, height, width = planes.shape
    for y in range(height):
        out = squares[y]
        for k in range(count):
            above = planes[k, max(y - 1, 0)]
            row = planes[k, y]
            below = planes[k, min(y + 1, height - 1)]
            for x in range(width):
                out[x] += (below[x] - above[x]) ** 2
            inner, left, right = out[1:], row, row[2:]
            for x in range(width - 2):
                inner[x] += (right[x] - left[x]) ** 2
            if width > 1:
                out[0] += (row[1] - row[0]) ** 2
                out[-1] += (row[-1] - row[-2]) ** 2
