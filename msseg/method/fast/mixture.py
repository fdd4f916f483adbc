"""The points as a mixture of Gaussians: one for each cell, with its mass, mean and covariance.

A Gaussian kernel of covariance H, summed over a cell of covariance C, is a Gaussian of covariance
H + C. So a few thousand of them give an image's density up to third moments, at any bandwidths.
"""

from typing import NamedTuple

import numpy as np

from msseg.method.fast.accuracy import MAX_COUPLED_FEATURES
from msseg.method.fast.cells import Cells
from msseg.method.fast.tree import Tree, build_tree, to_blocks
from msseg.runtime.jit import (
    Float32Matrix,
    Float32Stack,
    Float32Vector,
    Float64Matrix,
    Float64Vector,
    compiled,
)

_MIN_LOG_HEIGHT = -25  # of a sample-point kernel, relative to the tallest, so that float32 holds it


class Variant(NamedTuple):
    """What the climbing loop is specialised for. Each variant is compiled separately."""

    features: int
    gaussian: bool  # or else Epanechnikov's kernel
    sample_point: bool  # or else the balloon estimator

    @property
    def coupled(self) -> int:
        """How many of the first features have covariances with each other, and a Jacobian."""
        return min(self.features, MAX_COUPLED_FEATURES) if self.gaussian else 0

    @property
    def entries(self) -> int:
        """The length of a packed covariance: all variances, then the coupled lower triangle."""
        return self.features + self.coupled * (self.coupled - 1) // 2


class Moments(NamedTuple):
    """The Gaussian of each cell."""

    masses: Float64Vector  # (cells,)
    means: Float64Matrix  # (cells, features)
    covariances: Float64Matrix  # (cells, entries) packed


class Mixture(NamedTuple):
    """The cells' Gaussians, in the blocks of a tree of their means."""

    tree: Tree
    masses: Float32Stack  # (blocks, 1, LANES)
    covariances: Float32Stack  # (blocks, entries, LANES) packed
    bandwidths2: Float32Stack  # (blocks, features, LANES) read by the sample-point estimator only
    search_variance: Float32Vector  # (features,) how far the Gaussians spread; it widens a search


def cell_moments(cells: Cells, points: np.ndarray, masses: np.ndarray, variant: Variant) -> Moments:
    """Return the mass, mean and covariance of each cell's points."""
    count = len(cells.starts) - 1
    moments = Moments(
        np.zeros(count), np.zeros((count, variant.features)), np.zeros((count, variant.entries))
    )
    _sum_moments(cells, points, masses, variant.coupled, moments)
    return moments


def merge_moments(cells: Cells, parts: Moments, variant: Variant) -> Moments:
    """Return the moments of cells that are made of smaller ones."""
    merged = cell_moments(
        cells, parts.means.astype(np.float32), parts.masses.astype(np.float32), variant
    )
    within = (parts.covariances * parts.masses[:, None]).take(cells.order, axis=0)
    within = np.add.reduceat(within, cells.starts[:-1]) / merged.masses[:, None]
    return merged._replace(covariances=merged.covariances + within)


def build_mixture(
    moments: Moments, unit: np.ndarray, gaussian: bool, bandwidths: np.ndarray | None = None
) -> Mixture:
    """Sort the cells' Gaussians into a tree.

    `unit` is a typical bandwidth for each feature. For the sample-point estimator, `bandwidths` has
    a row for each cell.
    """
    masses, means, covariances = moments
    if not gaussian:  # Epanechnikov's kernel sees each cell as a point
        covariances = np.zeros_like(covariances)
    search_variance = np.average(covariances[:, : len(unit)], axis=0, weights=masses)
    if bandwidths is not None:  # a wider kernel is lower
        log_heights = -np.log(bandwidths).sum(axis=1)
        masses = masses * np.exp(np.maximum(log_heights - log_heights.max(), _MIN_LOG_HEIGHT))
        search_variance += bandwidths.max(axis=0) ** 2
    tree = build_tree(means.astype(np.float32), unit, masses if gaussian else None)
    sorted_bandwidths = unit[None] if bandwidths is None else bandwidths[tree.order]
    return Mixture(
        tree,
        to_blocks(masses[tree.order, None], padding=0),
        to_blocks(covariances[tree.order], padding=0),
        to_blocks(sorted_bandwidths**2, padding=1),
        search_variance.astype(np.float32),
    )


@compiled
def _sum_moments(
    cells: Cells, points: Float32Matrix, masses: Float32Vector, coupled: int, moments: Moments
) -> None:
    features = points.shape[1]
    for cell in range(len(moments.masses)):
        members = cells.order[cells.starts[cell] : cells.starts[cell + 1]]
        mean, covariance = moments.means[cell], moments.covariances[cell]
        mass = 0.0
        for member in range(len(members)):
            i = np.uint32(members[member])
            mass += masses[i]
            for k in range(features):
                mean[k] += np.float64(masses[i]) * points[i, k]
        moments.masses[cell] = mass
        for k in range(features):
            mean[k] /= mass
        for member in range(len(members)):
            i = np.uint32(members[member])
            entry = np.uint64(features)
            for k in range(features):
                weighted_offset = masses[i] / mass * (points[i, k] - mean[k])
                covariance[k] += weighted_offset * (points[i, k] - mean[k])
                for j in range(k if k < coupled else 0):
                    covariance[entry] += weighted_offset * (points[i, j] - mean[j])
                    entry += np.uint64(1)
