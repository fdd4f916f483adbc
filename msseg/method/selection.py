"""Iterative bandwidth selection: algorithm 4 of Bugeau and Pérez (2007).

Each point keeps the bandwidth at which its cluster is most stable. The choice is made for *sites*,
a sample of the points (see `Engine`). To read the report's algorithm, take each point as a site.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from msseg.method.engine import Bandwidths, Engine, Partition
from msseg.method.stability import cluster_divergence, gaussians_of_points, merge_gaussians
from msseg.method.variants import Method
from msseg.runtime.indexing import number_pairs

_TIE = 1e-9  # divergences this near the smallest are tied, and the smallest scale wins
_NEGLIGIBLE_DIVERGENCE = 1e-4  # what a few pixels more or less could cause
_STEADY_TEMPERATURE = 0.02  # a divergence this far above the smallest has 1/e of its weight


class Domain(NamedTuple):
    """Features whose bandwidths are chosen together, and the *scales* to choose from."""

    features: list[int]  # columns of the points
    scales: np.ndarray  # (scales, features) increasing bandwidths; a single row fixes the domain


class Curves(NamedTuple):
    """The divergences that one domain's scales were chosen by. Many points share a curve."""

    divergences: np.ndarray  # (curves, scales − 2) float32; column c scores scale c + 1
    curve_of_point: np.ndarray


class Choice(NamedTuple):
    """The outcome of selection. Its functions give an item for each domain of several scales."""

    bandwidths: Bandwidths
    leads: Callable[[], list[np.ndarray]] = list  # of each point; see `BestScales`
    curves: Callable[[], list[Curves]] = list


class BestScales(NamedTuple):
    """What a selection rule makes of one domain's divergences."""

    winners: np.ndarray  # (sites,) the row of the divergences that won; row r scores scale r + 1
    leads: np.ndarray  # (sites,) how clearly it won, from 0 for a tie to 1


def select_bandwidths(
    engine: Engine,
    points: np.ndarray,
    masses: np.ndarray,
    domains: Sequence[Domain],
    added_variance: np.ndarray,
    method: Method,
    on_partition: Callable[[Domain, int, Partition], None],
) -> Choice:
    """Choose each point's bandwidths, one domain after another.

    Every cluster's variances grow by `added_variance`. `on_partition` is called with each
    domain, scale (from 0) and partition of the sites.
    """
    # Until its turn comes, a domain has the root mean square of its scales.
    table = np.empty((1, points.shape[1]))
    for domain in domains:
        table[0, domain.features] = np.sqrt((domain.scales**2).mean(axis=0))
    free_domains = [domain for domain in domains if len(domain.scales) > 1]
    if not free_domains:
        return Choice(Bandwidths(table, np.zeros(len(points), np.int32)))

    # Throughout, site s has the bandwidths `table[groups[s]]`.
    groups = np.zeros(engine.site_count, np.int32)
    rule = steady if method.selection == "steady" else most_stable
    best_by_domain, curves_by_domain = [], []
    for domain in free_domains:
        features, scales = domain

        # 1. Partition once for each scale of this domain. The others keep their bandwidths.
        tables = np.repeat(table[None], len(scales), axis=0)  # (scales, groups, features)
        tables[:, :, features] = scales[:, None]
        partitions = engine.partition_sites(tables, groups, method.estimator)

        site_of_point = engine.site_of_point
        labels = []
        kinds = np.zeros_like(groups)
        for scale, partition in enumerate(partitions):
            on_partition(domain, scale, partition)
            labels.append(partition.labels)
            # Sites that share a cluster at every scale are of one *kind*, and are treated as one.
            kinds, site_of_kind = number_pairs(kinds, labels[-1])
        labels = [of_sites.take(site_of_kind) for of_sites in labels]

        # 2. Describe each cluster by the Gaussian of its points, over this domain's features.
        kind_gaussians = gaussians_of_points(points[:, features], masses, kinds.take(site_of_point))
        gaussians = [merge_gaussians(kind_gaussians, of_kinds) for of_kinds in labels]

        # 3. Compare each site's clusters at three consecutive scales. That scores the middle one,
        #    so the first and the last scale are never chosen.
        divergences = [
            cluster_divergence(
                gaussians[b - 1 : b + 2], labels[b - 1 : b + 2], added_variance[features]
            )
            for b in range(1, len(scales) - 1)
        ]

        # 4. Each site keeps its most stable scale. Sites stay in one group if they chose alike.
        best = BestScales(*(of_kinds.take(kinds) for of_kinds in rule(np.array(divergences))))
        best_by_domain.append(best)
        curves_by_domain.append((divergences, kinds))
        new_groups, site_of_group = number_pairs(groups, best.winners)
        scale_of_group = best.winners[site_of_group] + 1  # the first scale has no divergence
        table = tables[scale_of_group, groups[site_of_group]]
        groups = new_groups

    followed = engine.followed_sites(groups)

    def leads() -> list[np.ndarray]:
        return [_leads_of_points(best, site_of_point, followed) for best in best_by_domain]

    def curves() -> list[Curves]:
        return [
            Curves(_as_float32(np.column_stack(divergences)), kinds.take(followed))
            for divergences, kinds in curves_by_domain
        ]

    return Choice(Bandwidths(table, groups.take(followed)), leads, curves)


def most_stable(divergences: np.ndarray) -> BestScales:
    """Choose the least of each site's divergences, which are (scales, sites): the report's rule.

    The lead is the gap up to the second least, as a share of that.
    """
    least = divergences.min(axis=0)
    winners = np.argmax(divergences <= least + _TIE, axis=0)
    if len(divergences) == 1:
        return BestScales(winners, np.ones(len(winners)))
    second = np.partition(divergences, 1, axis=0)[1]
    return BestScales(winners, (second - least) / (second + _NEGLIGIBLE_DIVERGENCE))


def steady(divergences: np.ndarray) -> BestScales:
    """Choose the mean scale, weighted by a softmin of the divergences. Noise moves it less.

    The lead is 1 where the mean falls on a scale, and 0 halfway between two.
    """
    weights = np.exp((divergences.min(axis=0) - divergences) / _STEADY_TEMPERATURE)
    mean = np.arange(len(weights)) @ weights / weights.sum(axis=0)
    winners = np.ceil(mean - 0.5 - 1e-6).astype(np.intp)  # a half rounds down
    return BestScales(winners, (1 - 2 * np.abs(mean - winners)).clip(0))


def _as_float32(curves: np.ndarray) -> np.ndarray:
    """Round curves, but make and break no tie. The report's rule is then a plain `argmin`."""
    least = curves.min(axis=1, keepdims=True)
    lowest = least.clip(0).astype(np.float32)
    untied = np.nextafter((lowest.astype(float) + _TIE).astype(np.float32), np.float32(np.inf))
    return np.where(curves <= least + _TIE, lowest, np.maximum(curves.astype(np.float32), untied))


def _leads_of_points(
    best: BestScales, own_sites: np.ndarray, followed_sites: np.ndarray
) -> np.ndarray:
    """Give each point its own site's lead, or 0 if it follows a site that chose another scale."""
    return (best.winners[followed_sites] == best.winners[own_sites]) * best.leads[own_sites]
