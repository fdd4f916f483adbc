"""Iterative bandwidth selection: algorithm 4 of Bugeau and Pérez (2007)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from msseg.method.engine import Bandwidths, Engine, Partition
from msseg.method.stability import gaussians_of_points, instability, pooled
from msseg.method.variants import Method
from msseg.runtime.indexing import number_pairs


class Domain(NamedTuple):
    """Features whose bandwidths are chosen together."""

    features: list[int]
    scales: np.ndarray  # (scales, features), increasing; a single scale fixes the domain


class Choice(NamedTuple):
    bandwidths: Bandwidths
    # Gives (points,) for each domain of several scales: the lead of the scale that was chosen.
    leads: Callable[[], list[np.ndarray]] = list


def select_bandwidths(
    engine: Engine,
    points: np.ndarray,
    masses: np.ndarray,
    domains: Sequence[Domain],
    floor: np.ndarray,
    method: Method,
    observe: Callable[[int, int, Partition], None],
) -> Choice:
    """Choose each point's bandwidths, one domain after another.

    `floor` is added to each feature's variance. `observe` is shown the partition of the sites
    for each domain and scale.
    """
    table = np.empty((1, points.shape[1]))
    for features, scales in domains:
        table[0, features] = np.sqrt((scales**2).mean(axis=0))
    if all(len(domain.scales) == 1 for domain in domains):
        return Choice(Bandwidths(table, np.zeros(len(points), np.int32)))

    groups = np.zeros(engine.site_of.max() + 1, np.int32)
    verdicts = []
    for index, (features, scales) in enumerate(domains):
        if len(scales) == 1:
            continue
        # 1. Partition with each scale in turn given to this domain.
        tables = np.repeat(table[None], len(scales), axis=0)
        tables[:, :, features] = scales[:, None]
        partitions = engine.partition_sites(tables, groups, method.estimator)

        # 2. Describe each cluster by the Gaussian of its points, over this domain's features.
        sites = gaussians_of_points(points[:, features], masses, engine.site_of)
        labels, gaussians, divergences = [], [], []
        for scale, partition in enumerate(partitions):
            observe(index, scale, partition)
            labels.append(partition.labels)
            gaussians.append(pooled(sites, labels[-1]))
            # 3. Compare the clusters of each site at three neighbouring scales.
            if scale >= 2:
                divergences.append(instability(gaussians[-3:], labels[-3:], floor[features]))

        # 4. Keep the most stable scale.
        verdicts.append(RULES[method.selection](np.array(divergences)))
        best = verdicts[-1].scales
        chosen, firsts = number_pairs(groups, best)
        table, groups = tables[1 + best[firsts], groups[firsts]], chosen

    voted, own = engine.spread(groups), engine.site_of

    def leads() -> list[np.ndarray]:
        """A point whose site was outvoted by those around it has none."""
        return [(best[firsts][voted] == best[own]) * lead[own] for best, lead in verdicts]

    return Choice(Bandwidths(table, voted), leads)


# How a scale is chosen from the divergences, and by what lead: from 0, for a tie, to 1.
#
# Divergences are (scales, sites), for the scales that can be chosen.

TIE = 1e-9  # divergences this near the smallest are tied, and the smallest scale wins
_NEGLIGIBLE = 1e-4  # a divergence that a few pixels more or less could cause
_SLIGHT = 0.02  # a divergence this much above the smallest leaves a scale 1/e of its support


class Verdict(NamedTuple):
    scales: np.ndarray  # (sites,)
    leads: np.ndarray


def most_stable(divergences: np.ndarray) -> Verdict:
    """The report's rule. The lead is how far the least divergence lies under the next."""
    least = divergences.min(axis=0)
    scales = np.argmax(divergences <= least + TIE, axis=0)
    if len(divergences) == 1:
        return Verdict(scales, np.ones(len(scales)))
    second = np.partition(divergences, 1, axis=0)[1]
    return Verdict(scales, (second - least) / (second + _NEGLIGIBLE))


def steady(divergences: np.ndarray) -> Verdict:
    """The scales' mean by support, rounded. The lead is 0 halfway between two scales."""
    support = np.exp((divergences.min(axis=0) - divergences) / _SLIGHT)
    mean = np.arange(len(support)) @ support / support.sum(axis=0)
    scales = np.ceil(mean - 0.5 - 1e-6).astype(np.intp)
    return Verdict(scales, (1 - 2 * np.abs(mean - scales)).clip(0))


RULES = {"report": most_stable, "steady": steady}
