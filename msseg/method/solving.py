"""The report's method on any points: choose the bandwidths, then partition with them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msseg.meanshift.engine import Engine, OneSlice, Partition
from msseg.meanshift.exact import ExactEngine, expected_seconds
from msseg.meanshift.fast import FastEngine
from msseg.method.selection import Choice, Domain, select_bandwidths
from msseg.method.variants import Method
from msseg.runtime.progress import Listener, Progress
from msseg.runtime.threads import Threads

_LONG_WAIT = 120  # seconds


class Problem(NamedTuple):
    points: np.ndarray  # (points, features)
    features: list[str]
    domains: Sequence[Domain]
    floor: np.ndarray  # (features,) added to each cluster's variances
    steps: Sequence[float] = ()  # the spacing of a lattice in the first features, as of pixels
    masses: np.ndarray | None = None  # (points,) positive, with a mean of 1


class Solution(NamedTuple):
    choice: Choice
    partition: Partition
    trials: dict[tuple[str, int], Partition]  # by domain and scale, if they were kept


def _count_partitions(domains: Sequence[Domain]) -> int:
    return 1 + sum(len(domain.scales) for domain in domains if len(domain.scales) > 1)


def _bandwidths_at(domains: Sequence[Domain], scale: int) -> np.ndarray:
    features = np.concatenate([domain.features for domain in domains])
    return np.concatenate([domain.scales[scale % len(domain.scales)] for domain in domains])[
        np.argsort(features)
    ]


def smallest_bandwidths(domains: Sequence[Domain]) -> np.ndarray:
    return _bandwidths_at(domains, 0)


def solve(
    problem: Problem,
    method: Method,
    threads: Threads,
    listener: Listener,
    keep_trials: bool = False,
) -> Solution:
    points, features, domains, floor, *_ = problem
    total, trials, done = _count_partitions(domains), {}, 0
    seconds = expected_seconds(len(points), total, threads.jobs)
    if method.accuracy == "exact" and seconds > _LONG_WAIT:
        listener.warn(
            f"exact accuracy will take about {_duration(seconds)} on {len(points):,} points;"
            " high accuracy takes seconds"
        )
    engine, masses = _engine_and_masses(problem, method, threads)

    def observe(index: int, scale: int, partition: Partition) -> None:
        nonlocal done
        done += 1
        name = "".join(features[k] for k in domains[index].features)
        if keep_trials:
            trials[name, scale + 1] = partition._replace(ends=engine.spread(partition.ends))
        listener.report(Progress(done, total, name, scale + 1))

    choice = select_bandwidths(engine, points, masses, domains, floor, method, observe)
    partition = engine.partition(choice.bandwidths, method.final_estimator or method.estimator)
    listener.report(Progress(total, total, "", 0))
    return Solution(choice, partition, trials)


def choose(problem: Problem, method: Method, threads: Threads) -> Choice:
    """Select bandwidths in silence, and stop there."""
    engine, masses = _engine_and_masses(problem, method, threads)
    points, _, domains, floor, *_ = problem
    return select_bandwidths(engine, points, masses, domains, floor, method, lambda *_: None)


def _engine_and_masses(
    problem: Problem, method: Method, threads: Threads
) -> tuple[Engine, np.ndarray]:
    points, _, domains, _, steps, masses = problem
    masses = np.ones(len(points)) if masses is None else masses
    if method.accuracy == "exact":
        return ExactEngine(points, masses, method.kernel, threads), masses
    widths = np.array([_bandwidths_at(domains, scale) for scale in (0, 1, -1)])
    how = method.kernel, method.accuracy, threads
    if len(steps) == 3 and not points[:, 2].any():
        points, widths = np.delete(points, 2, axis=1), np.delete(widths, 2, axis=1)
        return OneSlice(FastEngine(points, masses, widths, *how, steps[:2])), masses
    return FastEngine(points, masses, widths, *how, steps), masses


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds / 60:.0f} minutes"
