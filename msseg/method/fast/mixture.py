"""The points as a mixture of Gaussians: one for each cell, with its mean and covariance.

A Gaussian kernel of covariance H, summed over such a cell, is a Gaussian of covariance H + C. So
a few thousand of them give an image's density up to third moments, at any bandwidths.
"""

from typing import NamedTuple

import numpy as np

from msseg.method.fast.cells import Cells
from msseg.method.fast.tree import Tree, build_tree, in_blocks
from msseg.runtime.jit import compiled

# Covariances and the pull's derivative cost the square of the features, so they cover at most
# this many. The first features are the ones that need it: an image's climbs are slow in x and y.
_MAX_COUPLED = 8
_LOWEST_LOG_HEIGHT = -25  # of a Gaussian's own kernel, against the tallest: stays a float32


class Variant(NamedTuple):
    """What the loops are compiled for."""

    features: int
    gaussian: bool
    sample_point: bool

    @property
    def coupled(self) -> int:
        """How many features have covariances with each other, and a linear model."""
        return min(self.features, _MAX_COUPLED) if self.gaussian else 0

    @property
    def entries(self) -> int:
        """A covariance is kept as every variance, then the coupled features' lower triangle."""
        return self.features + self.coupled * (self.coupled - 1) // 2


class Mixture(NamedTuple):
    tree: Tree  # of the means
    masses: np.ndarray  # (blocks, 1, LANES)
    covariances: np.ndarray  # (blocks, entries, LANES)
    own: np.ndarray  # (blocks, features, LANES) squared bandwidths, for the sample-point estimator
    spread: np.ndarray  # (features,) the variance that a search adds to its own


class Moments(NamedTuple):
    masses: np.ndarray
    means: np.ndarray
    covariances: np.ndarray  # (cells, entries)


def moments_of(cells: Cells, points: np.ndarray, masses: np.ndarray, variant: Variant) -> Moments:
    count = len(cells.starts) - 1
    shapes = (count,), (count, variant.features), (count, variant.entries)
    moments = Moments._make(np.zeros(shape) for shape in shapes)
    _add_up(cells, points, masses, variant.coupled, moments)
    return moments


def index_mixture(
    moments: Moments, unit: np.ndarray, gaussian: bool, widths: np.ndarray | None = None
) -> Mixture:
    """`widths` gives each Gaussian its own bandwidths, for the sample-point estimator."""
    masses, means, covariances = moments
    spread = masses @ covariances[:, : len(unit)] / masses.sum() * gaussian
    if widths is not None:
        heights = -np.log(widths).sum(axis=1)
        masses = masses * np.exp(np.maximum(heights - heights.max(), _LOWEST_LOG_HEIGHT))
        spread += widths.max(axis=0) ** 2
    tree = build_tree(means.astype(np.float32), unit, masses if gaussian else None)
    return Mixture(
        tree,
        in_blocks(masses[tree.order, None], 0),
        in_blocks(covariances[tree.order] * gaussian, 0),
        in_blocks(unit[None] ** 2 if widths is None else widths[tree.order] ** 2, 1),
        spread.astype(np.float32),
    )


@compiled
def _add_up(
    cells: Cells, points: np.ndarray, masses: np.ndarray, coupled: int, moments: Moments
) -> None:
    features = points.shape[1]
    for cell in range(len(moments.masses)):
        members = cells.order[cells.starts[cell] : cells.starts[cell + 1]]
        mean, covariance, mass = moments.means[cell], moments.covariances[cell], 0.0
        for member in range(len(members)):
            i = np.uint32(members[member])
            mass += masses[i]
            for k in range(features):
                mean[k] += np.float64(masses[i]) * points[i, k]
        moments.masses[cell] = mass
        for k in range(features):
            mean[k] /= mass
        for member in range(len(members)):
            i, entry = np.uint32(members[member]), np.uint64(features)
            for k in range(features):
                share = masses[i] / mass * (points[i, k] - mean[k])
                covariance[k] += share * (points[i, k] - mean[k])
                for j in range(k if k < coupled else 0):
                    covariance[entry] += share * (points[i, j] - mean[j])
                    entry += np.uint64(1)
