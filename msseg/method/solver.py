"""Run the whole method: pick an engine, select the bandwidths, and partition with them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msseg.method.engine import Bandwidths, Engine, Partition
from msseg.method.exact import ExactEngine, expected_seconds
from msseg.method.fast.engine import FastEngine, SingleSliceEngine
from msseg.method.selection import Choice, Domain, select_bandwidths
from msseg.method.variants import Method
from msseg.runtime.progress import Listener, Progress
from msseg.runtime.threads import Threads

_LONG_WAIT = 120  # seconds; the exact engine warns before a longer run
_NOISY_RUNS = 10  # with five, a fifth of the choices that all runs share still change in the next
_NOISE_SEED = 6286


class Problem(NamedTuple):
    """Points to cluster, and the bandwidths to choose from."""

    points: np.ndarray  # (points, features)
    features: list[str]  # their names
    domains: Sequence[Domain]
    floor: np.ndarray  # (features,) added to each cluster's variances
    steps: Sequence[float] = ()  # for pixels: the spacing of their lattice in x, y and maybe z
    masses: np.ndarray | None = None  # (points,) positive weights with a mean of 1
    given: Bandwidths | None = None  # in place of selection; the domains then hold their ladders


class Solution(NamedTuple):
    """The bandwidths that were chosen, and the partition that they give."""

    choice: Choice
    partition: Partition
    trials: list[Partition]  # those that selection compared, in its order


def solve(
    problem: Problem,
    method: Method,
    threads: Threads,
    listener: Listener,
    keep_trials: bool = False,
) -> Solution:
    """Select each point's bandwidths by algorithm 4, unless they are given, and partition."""
    total = 1 + count_trials(problem)
    seconds = expected_seconds(len(problem.points), total, threads.cores)
    if method.accuracy == "exact" and seconds > _LONG_WAIT:
        listener.warn(
            f"exact accuracy will take about {_format_duration(seconds)} on"
            f" {len(problem.points):,} points; high accuracy takes seconds"
        )
    engine, masses = _engine_and_masses(problem, method, threads)
    trials = []
    done = 0

    def on_partition(domain: Domain, scale: int, of_sites: Partition) -> None:
        nonlocal done
        done += 1
        name = "".join(problem.features[k] for k in domain.features)
        if keep_trials:
            mode_of_point = of_sites.mode_of_point.take(
                engine.followed_sites(of_sites.mode_of_point)
            )
            trials.append(of_sites._replace(mode_of_point=mode_of_point))
        listener.report(Progress(done, total, name, scale + 1))

    if problem.given:
        choice = Choice(problem.given)
    else:
        choice = select_bandwidths(
            engine, problem.points, masses, problem.domains, problem.floor, method, on_partition
        )
    partition = engine.partition(choice.bandwidths, method.final_estimator or method.estimator)
    listener.report(Progress(total, total, "", 0))
    return Solution(choice, partition, trials)


def count_trials(problem: Problem) -> int:
    """Return how many partitions selection compares."""
    lengths = [len(domain.scales) for domain in problem.domains]
    return 0 if problem.given else sum(length for length in lengths if length > 1)


def measure_confidence(
    problem: Problem, choice: Choice, method: Method, threads: Threads
) -> list[np.ndarray]:
    """Return how far each pixel's scale can be trusted, from 0 to 1, for each selected domain.

    A clear lead in one run says little: on photographs, the report's rule overturns half of its
    clearest choices when the input moves by one level. So selection is repeated under such noise.
    The confidence is the least lead of all the runs, or 0 if any of them chose another scale.
    """
    confidence = choice.leads()
    free_domains = [domain for domain in problem.domains if len(domain.scales) > 1]
    if not free_domains:
        return confidence
    random = np.random.RandomState(_NOISE_SEED)
    limits = problem.points.min(axis=0), problem.points.max(axis=0)  # as a sensor saturates
    for _ in range(_NOISY_RUNS):
        points = problem.points.astype(np.float32)
        levels = points[:, len(problem.steps) :]  # the features after the positions
        levels += random.randint(-1, 2, levels.shape)
        noisy = _select_only(problem._replace(points=points.clip(*limits)), method, threads)
        for index, (domain, leads) in enumerate(zip(free_domains, noisy.leads(), strict=True)):
            before = choice.bandwidths.table[:, domain.features][choice.bandwidths.groups]
            after = noisy.bandwidths.table[:, domain.features][noisy.bandwidths.groups]
            unchanged = (before == after).all(axis=1)
            confidence[index] = np.minimum(confidence[index], leads) * unchanged
    return confidence


def smallest_bandwidths(domains: Sequence[Domain]) -> np.ndarray:
    """Return each feature's smallest bandwidth."""
    return bandwidths_at(domains, 0)


def bandwidths_at(domains: Sequence[Domain], scale: int) -> np.ndarray:
    """Return each feature's bandwidth at a scale. A fixed domain has the same one at any."""
    features = np.concatenate([domain.features for domain in domains])
    bandwidths = np.concatenate([domain.scales[scale % len(domain.scales)] for domain in domains])
    return bandwidths[np.argsort(features)]


def _select_only(problem: Problem, method: Method, threads: Threads) -> Choice:
    """Select bandwidths, without reports of progress and without the last partition."""
    engine, masses = _engine_and_masses(problem, method, threads)
    return select_bandwidths(
        engine, problem.points, masses, problem.domains, problem.floor, method, lambda *_: None
    )


def _engine_and_masses(
    problem: Problem, method: Method, threads: Threads
) -> tuple[Engine, np.ndarray]:
    """Return the engine that the accuracy asks for, and the points' masses, by default all 1."""
    points, steps = problem.points, problem.steps
    masses = np.ones(len(points)) if problem.masses is None else problem.masses
    if method.accuracy == "exact":
        return ExactEngine(points, masses, method.kernel, threads), masses
    # The smallest bandwidths, the smallest that selection can choose, and the largest.
    bounds = np.array([bandwidths_at(problem.domains, scale) for scale in (0, 1, -1)])
    is_single_slice = len(steps) == 3 and not points[:, 2].any()
    engine_type = SingleSliceEngine if is_single_slice else FastEngine
    engine = engine_type(
        points, masses, bounds, method.kernel, method.accuracy, threads, steps, method.estimator
    )
    return engine, masses


def _format_duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds / 60:.0f} minutes"
