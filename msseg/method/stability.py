"""How much a point's cluster changes across three neighbouring scales."""

from typing import NamedTuple

import numpy as np

from msseg.runtime.indexing import number_pairs
from msseg.runtime.jit import compiled


class Gaussians(NamedTuple):
    """The size, mean and covariance (divisor n) of each of several sets of points."""

    counts: np.ndarray  # (sets,)
    means: np.ndarray  # (sets, features)
    covariances: np.ndarray  # (sets, features, features)


def gaussians_of_points(points: np.ndarray, masses: np.ndarray, labels: np.ndarray) -> Gaussians:
    """Return the Gaussian of the points of each label, which run from 0 without a gap."""
    features = points.shape[1]
    means = np.array(points, np.float64, order="C")
    return pooled(Gaussians(masses, means, np.zeros((0, features, features))), labels)


def pooled(gaussians: Gaussians, labels: np.ndarray) -> Gaussians:
    """Return the Gaussian of the union of the sets of each label."""
    count, features = int(labels.max()) + 1, gaussians.means.shape[1]
    sums = Gaussians(
        np.zeros(count), np.zeros((count, features)), np.zeros((count, features, features))
    )
    _pool(gaussians, np.ascontiguousarray(labels, np.int32), sums)
    return sums


def jensen_shannon(means: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """Return the divergence of each set of n Gaussians: means (n, sets, k), and (n, sets, k, k)."""
    summed = covariances.sum(axis=0)
    offsets = means - means.mean(axis=0)
    if means.shape[-1] == 1:  # LAPACK's overhead on 1×1 matrices would outweigh the arithmetic
        own, mixed = np.log(covariances[..., 0, 0]), np.log(summed[..., 0, 0] / len(means))
        solved = offsets / summed[..., 0]
    else:
        own, mixed = np.linalg.slogdet(covariances)[1], np.linalg.slogdet(summed / len(means))[1]
        solved = np.linalg.solve(summed, offsets[..., None])[..., 0]
    return (mixed - own.mean(axis=0) + (offsets * solved).sum(axis=(0, 2))) / 2


def instability(
    gaussians: list[Gaussians], labels: list[np.ndarray], floor: np.ndarray
) -> np.ndarray:
    """Return each site's divergence, from its labels and clusters' Gaussians at three scales."""
    triples, firsts = number_pairs(number_pairs(labels[0], labels[1])[0], labels[2])
    picks = [(gaussian, label[firsts]) for gaussian, label in zip(gaussians, labels, strict=True)]
    means = np.stack([gaussian.means[pick] for gaussian, pick in picks])
    covariances = np.stack([gaussian.covariances[pick] for gaussian, pick in picks]) + np.diag(
        floor
    )
    return jensen_shannon(means, covariances)[triples]


@compiled
def _pool(gaussians: Gaussians, labels: np.ndarray, sums: Gaussians) -> None:
    features = gaussians.means.shape[1]
    for i in range(len(labels)):
        sums.counts[labels[i]] += gaussians.counts[i]
        for k in range(features):
            sums.means[labels[i], k] += gaussians.counts[i] * gaussians.means[i, k]
    for label in range(len(sums.counts)):
        for k in range(features):
            sums.means[label, k] /= sums.counts[label]
    for i in range(len(labels)):
        label = labels[i]
        share = gaussians.counts[i] / sums.counts[label]
        for k in range(features):
            for j in range(features):
                offset = gaussians.means[i, k] - sums.means[label, k]
                between = offset * (gaussians.means[i, j] - sums.means[label, j])
                within = gaussians.covariances[i, k, j] if len(gaussians.covariances) else 0.0
                sums.covariances[label, k, j] += share * (within + between)
