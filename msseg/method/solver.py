"""The report's method on any points: choose the bandwidths, then partition with them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msseg.method.engine import Engine, OneSlice, Partition
from msseg.method.exact import ExactEngine, expected_seconds
from msseg.method.fast.engine import FastEngine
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


# How far a choice of scale can be trusted.
#
# A clear lead in one run says little: on photographs, the report's rule overturns half of its
# clearest choices when the input moves by one level. So the choice is made again under such noise.

_REPEATS = 10  # with five, a fifth of the choices that all runs share still change in the next
_SEED = 6286


def measure_confidence(
    problem: Problem, choice: Choice, method: Method, threads: Threads
) -> list[np.ndarray]:
    """Return each pixel's least lead over all runs, by selected domain; 0 if two runs disagree."""
    selected = [domain.features for domain in problem.domains if len(domain.scales) > 1]
    least, random = choice.leads(), np.random.RandomState(_SEED)
    limits = problem.points.min(axis=0), problem.points.max(axis=0)  # as a sensor saturates
    for _ in range(_REPEATS if selected else 0):
        points = problem.points.astype(np.float32)
        points[:, 2:] += random.randint(-1, 2, points[:, 2:].shape)
        other = choose(problem._replace(points=points.clip(*limits)), method, threads)
        for place, (features, leads) in enumerate(zip(selected, other.leads(), strict=True)):
            ours, theirs = (
                table[:, features][groups]
                for table, groups in (choice.bandwidths, other.bandwidths)
            )
            least[place] = np.minimum(least[place], leads) * (ours == theirs).all(axis=1)
    return least
