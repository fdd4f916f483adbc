"""The report's method on any points: choose the bandwidths, then partition with them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from msseg.meanshift.borders import Lattice
from msseg.meanshift.engine import Bandwidths, Engine, Partition
from msseg.meanshift.exact import ExactEngine
from msseg.meanshift.fast import FastEngine
from msseg.options.settings import Method
from msseg.runtime.threads import Threads
from msseg.selection import Domain, select_bandwidths


class Progress(NamedTuple):
    """Passed to a `progress` callback after each partition."""

    done: int  # partitions so far
    total: int
    domain: str  # its features' names; empty for the last partition
    scale: int  # from 1; 0 for the last partition


class Problem(NamedTuple):
    points: np.ndarray  # (points, features)
    features: list[str]
    domains: Sequence[Domain]
    floor: np.ndarray  # (features,) added to each cluster's variances
    lattice: Lattice | None = None


class Solution(NamedTuple):
    bandwidths: Bandwidths
    partition: Partition
    trials: dict[tuple[str, int], Partition]  # by domain and scale, if they were kept


def count_partitions(domains: Sequence[Domain]) -> int:
    return 1 + sum(len(domain.scales) for domain in domains if len(domain.scales) > 1)


def smallest_bandwidths(domains: Sequence[Domain]) -> np.ndarray:
    features = np.concatenate([domain.features for domain in domains])
    return np.concatenate([domain.scales[0] for domain in domains])[np.argsort(features)]


def solve(
    problem: Problem,
    method: Method,
    threads: Threads,
    progress: Callable[[Progress], None] | None = None,
    keep_trials: bool = False,
) -> Solution:
    points, features, domains, floor, lattice = problem
    engine: Engine
    if method.accuracy == "exact":
        engine = ExactEngine(points, method.kernel, threads)
    else:
        smallest = smallest_bandwidths(domains)
        engine = FastEngine(points, smallest, method.kernel, method.accuracy, threads, lattice)
    total, trials, done = count_partitions(domains), {}, 0

    def observe(index: int, scale: int, partition: Partition) -> None:
        nonlocal done
        done += 1
        name = "".join(features[k] for k in domains[index].features)
        if keep_trials:
            trials[name, scale + 1] = partition._replace(ends=engine.spread(partition.ends))
        if progress:
            progress(Progress(done, total, name, scale + 1))

    bandwidths = select_bandwidths(engine, points, domains, floor, method.estimator, observe)
    partition = engine.partition(bandwidths, method.final_estimator or method.estimator)
    if progress:
        progress(Progress(total, total, "", 0))
    return Solution(bandwidths, partition, trials)
