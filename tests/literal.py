"""The method in plain NumPy, written from its definition and sharing no code with msseg."""

import numpy as np
from scipy.sparse.csgraph import connected_components


def climb(points, starts, start_widths, point_widths=None, kernel="gaussian", tolerance=1e-5):
    """Balloon climbs, or sample-point ones if the points' own widths are given."""
    modes = np.array(starts, float)
    for at, own in zip(modes, start_widths, strict=True):
        widths = own[None] if point_widths is None else point_widths
        for _ in range(10_000):
            distances = (((points - at) / widths) ** 2).sum(axis=1)
            profile = np.exp(-distances / 2) if kernel == "gaussian" else distances <= 1
            weights = profile / widths.prod(axis=1)
            step = weights @ (points - at) / weights.sum()
            at += step
            if np.linalg.norm(step / own) < tolerance:
                break
    return modes


def link(modes, widths):
    gaps = (modes[:, None] - modes) / np.minimum(widths[:, None], widths)
    return connected_components((gaps**2).sum(axis=2) <= 1)[1]


def partition(points, widths, estimator, kernel):
    modes = climb(points, points, widths, widths if estimator == "sample-point" else None, kernel)
    return modes, link(modes, widths)


def jensen_shannon(means, covariances):
    dets, summed = [np.linalg.det(each) for each in covariances], sum(covariances)
    spread = np.log(np.linalg.det(summed / 3) / np.prod(dets) ** (1 / 3)) / 2
    offsets = [mean - sum(means) / 3 for mean in means]
    return spread + sum(offset @ np.linalg.inv(summed) @ offset for offset in offsets) / 2


def least(scores):
    return np.flatnonzero(scores <= scores.min() + 1e-9)[0]


def middle(scores):
    mean = np.average(range(len(scores)), weights=np.exp(-scores / 0.02))
    return least(np.abs(np.arange(len(scores)) - mean).round(5))


def method(points, domains, lists, estimator, final_estimator, kernel, rule=least):
    """Return labels, modes and bandwidths. `rule` gets each point's divergences in turn."""
    widths = np.empty_like(points)
    for features, values in zip(domains, lists, strict=True):
        widths[:, features] = np.sqrt(np.mean(np.square(values)))
    for features, values in zip(domains, lists, strict=True):
        gaussians = []
        for value in values:
            widths[:, features] = value
            labels = partition(points, widths, estimator, kernel)[1]
            members = [points[labels == label][:, features] for label in labels]
            floor = np.eye(len(features)) / 12
            gaussians.append(
                [(each.mean(axis=0), np.cov(each.T, bias=True) + floor) for each in members]
            )
        for i in range(len(points)):
            triples = [
                [gaussian[i] for gaussian in gaussians[b - 1 : b + 2]]
                for b in range(1, len(values) - 1)
            ]
            scores = np.array([jensen_shannon(*zip(*triple, strict=True)) for triple in triples])
            widths[i, features] = values[1 + rule(scores)]
    modes, labels = partition(points, widths, final_estimator, kernel)
    return labels, modes, widths
