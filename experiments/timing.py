"""Time calls and whole commands."""

import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

# A child inherits its parent's peak memory, so commands are started from a small go-between.
_GO_BETWEEN = """
import resource, subprocess, sys, time
started = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class Cost(NamedTuple):
    seconds: float
    mebibytes: float  # peak resident memory of the largest process


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    started = time.perf_counter()
    answer = work(*arguments, **options)
    return time.perf_counter() - started, answer


def interleaved(
    calls: Sequence[Callable[[Any], Any]],
    inputs: Sequence[Any],
    clock: Callable[[], float] = time.perf_counter,
) -> np.ndarray:
    """Return each call's mean seconds an input. They take turns, after a turn that warms them."""

    def seconds(call: Callable[[Any], Any], given: Any) -> float:
        started = clock()
        call(given)
        return clock() - started

    return np.mean(
        [[seconds(call, each) for call in calls] for each in [inputs[0], *inputs]][1:], 0
    )


def python_cost(*words: object) -> Cost:
    """Run Python with these arguments in a new process."""
    command = [sys.executable, "-S", "-c", _GO_BETWEEN, sys.executable, *map(str, words)]
    seconds, peak = map(float, subprocess.check_output(command).split())
    return Cost(seconds, peak / (2**20 if sys.platform == "darwin" else 2**10))


def median_costs(commands: Sequence[Sequence[object]], rounds: int) -> list[Cost]:
    """Run Python commands in turn, after a turn that warms them."""
    costs = [[python_cost(*words) for words in commands] for _ in range(rounds + 1)]
    return [Cost(*cost) for cost in np.median(costs[1:], axis=0)]
