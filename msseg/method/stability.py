"""How much a point's cluster changes across three neighbouring scales."""

from typing import NamedTuple

import numpy as np

from msseg.runtime.indexing import number_pairs
from msseg.runtime.jit import compiled


class Laws(NamedTuple):
    """The size, mean and covariance (divisor n) of each of several sets of points."""

    counts: np.ndarray  # (sets,)
    means: np.ndarray  # (sets, features)
    covariances: np.ndarray  # (sets, features, features)


def laws_of_points(points: np.ndarray, masses: np.ndarray, labels: np.ndarray) -> Laws:
    """Return the law of the points of each label, which run from 0 without a gap."""
    features = points.shape[1]
    means = np.array(points, np.float64, order="C")
    return pooled(Laws(masses, means, np.zeros((0, features, features))), labels)


def pooled(laws: Laws, labels: np.ndarray) -> Laws:
    """Return the law of the union of the sets of each label."""
    count, features = int(labels.max()) + 1, laws.means.shape[1]
    sums = Laws(np.zeros(count), np.zeros((count, features)), np.zeros((count, features, features)))
    _pool(laws, np.ascontiguousarray(labels, np.int32), sums)
    return sums


def jensen_shannon(means: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """Return the divergence of each set of normal laws: means (laws, sets, k), and (…, k, k)."""
    summed = covariances.sum(axis=0)
    offsets = means - means.mean(axis=0)
    if means.shape[-1] == 1:  # LAPACK's overhead on 1×1 matrices would outweigh the arithmetic
        own, mixed = np.log(covariances[..., 0, 0]), np.log(summed[..., 0, 0] / len(means))
        solved = offsets / summed[..., 0]
    else:
        own, mixed = np.linalg.slogdet(covariances)[1], np.linalg.slogdet(summed / len(means))[1]
        solved = np.linalg.solve(summed, offsets[..., None])[..., 0]
    return (mixed - own.mean(axis=0) + (offsets * solved).sum(axis=(0, 2))) / 2


def instability(laws: list[Laws], labels: list[np.ndarray], floor: np.ndarray) -> np.ndarray:
    """Return each site's divergence, from its labels and the clusters' laws at three scales."""
    triples, firsts = number_pairs(number_pairs(labels[0], labels[1])[0], labels[2])
    picks = [(law, label[firsts]) for law, label in zip(laws, labels, strict=True)]
    means = np.stack([law.means[pick] for law, pick in picks])
    covariances = np.stack([law.covariances[pick] for law, pick in picks]) + np.diag(floor)
    return jensen_shannon(means, covariances)[triples]


@compiled
def _pool(laws: Laws, labels: np.ndarray, sums: Laws) -> None:
    features = laws.means.shape[1]
    for i in range(len(labels)):
        sums.counts[labels[i]] += laws.counts[i]
        for k in range(features):
            sums.means[labels[i], k] += laws.counts[i] * laws.means[i, k]
    for label in range(len(sums.counts)):
        for k in range(features):
            sums.means[label, k] /= sums.counts[label]
    for i in range(len(labels)):
        label = labels[i]
        share = laws.counts[i] / sums.counts[label]
        for k in range(features):
            for j in range(features):
                offset = laws.means[i, k] - sums.means[label, k]
                between = offset * (laws.means[i, j] - sums.means[label, j])
                within = laws.covariances[i, k, j] if len(laws.covariances) else 0.0
                sums.covariances[label, k, j] += share * (within + between)
