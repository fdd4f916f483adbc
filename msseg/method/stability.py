"""Describe clusters as Gaussians, and measure how much they change from scale to scale."""

from typing import NamedTuple

import numpy as np

from msseg.runtime.indexing import number_pairs
from msseg.runtime.jit import Float64Matrix, Float64Stack, Float64Vector, Int32Vector, compiled


class Gaussians(NamedTuple):
    """The mass, mean and covariance (divisor n) of each of several sets of points."""

    masses: Float64Vector  # (sets,)
    means: Float64Matrix  # (sets, features)
    covariances: Float64Stack  # (sets, features, features); no rows if the sets are single points


def gaussians_of_points(points: np.ndarray, masses: np.ndarray, labels: np.ndarray) -> Gaussians:
    """Return the Gaussian of the points of each label. Labels run from 0 without a gap."""
    features = points.shape[1]
    means = np.array(points, np.float64, order="C")
    return merge_gaussians(Gaussians(masses, means, np.zeros((0, features, features))), labels)


def merge_gaussians(parts: Gaussians, labels: np.ndarray) -> Gaussians:
    """Return, for each label, the Gaussian of all the points in the parts that have it."""
    count = int(labels.max()) + 1
    features = parts.means.shape[1]
    merged = Gaussians(
        np.zeros(count), np.zeros((count, features)), np.zeros((count, features, features))
    )
    _merge_gaussians(parts, np.ascontiguousarray(labels, np.int32), merged)
    return merged


def cluster_divergence(
    gaussians: list[Gaussians], labels: list[np.ndarray], floor: np.ndarray
) -> np.ndarray:
    """Return, for each site, the Jensen-Shannon divergence of its clusters at three scales.

    For each scale, `gaussians` describes the clusters and `labels` gives each site's cluster.
    `floor` is added to the variances.
    """
    # Many sites have the same three clusters, so each distinct triple is computed once.
    pair_of_site, _ = number_pairs(labels[0], labels[1])
    triple_of_site, first_sites = number_pairs(pair_of_site, labels[2])
    means, covariances = [], []
    for clusters, cluster_of_site in zip(gaussians, labels, strict=True):
        rows = cluster_of_site[first_sites]
        means.append(clusters.means[rows])
        covariances.append(clusters.covariances[rows] + np.diag(floor))
    return jensen_shannon(np.stack(means), np.stack(covariances))[triple_of_site]


def jensen_shannon(means: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """Return the report's Jensen-Shannon divergence of each of several sets of n Gaussians.

    JS = ½ log(|S / n| / ∏ |Σⱼ|^(1/n)) + ½ Σⱼ (μⱼ − μ̄)ᵀ S⁻¹ (μⱼ − μ̄), where S is the sum of the Σⱼ.
    `means` is (n, sets, features), and `covariances` is (n, sets, features, features).
    """
    summed = covariances.sum(axis=0)
    offsets = means - means.mean(axis=0)
    if means.shape[-1] == 1:  # LAPACK's overhead on 1×1 matrices would outweigh the arithmetic
        log_dets = np.log(covariances[..., 0, 0])
        log_det_of_mean = np.log(summed[..., 0, 0] / len(means))
        solved = offsets / summed[..., 0]
    else:
        log_dets = np.linalg.slogdet(covariances).logabsdet
        log_det_of_mean = np.linalg.slogdet(summed / len(means)).logabsdet
        solved = np.linalg.solve(summed, offsets[..., None])[..., 0]
    return (log_det_of_mean - log_dets.mean(axis=0) + (offsets * solved).sum(axis=(0, 2))) / 2


@compiled
def _merge_gaussians(parts: Gaussians, labels: Int32Vector, merged: Gaussians) -> None:
    # The loops over the parts are the inner ones, since there is mostly a single feature.
    features = parts.means.shape[1]
    for i in range(len(labels)):
        merged.masses[np.uint32(labels[i])] += parts.masses[i]
    for k in range(features):
        for i in range(len(labels)):
            merged.means[np.uint32(labels[i]), k] += parts.masses[i] * parts.means[i, k]
        for label in range(len(merged.masses)):
            merged.means[label, k] /= merged.masses[label]
        for j in range(k + 1):
            for i in range(len(labels)):
                row = np.uint32(labels[i])
                offset = parts.means[i, k] - merged.means[row, k]
                between = offset * (parts.means[i, j] - merged.means[row, j])
                within = parts.covariances[i, k, j] if len(parts.covariances) else 0.0
                merged.covariances[row, k, j] += parts.masses[i] * (within + between)
            for label in range(len(merged.masses)):
                merged.covariances[label, k, j] /= merged.masses[label]
                merged.covariances[label, j, k] = merged.covariances[label, k, j]
