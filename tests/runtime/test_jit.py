"""Arguments reach a compiled loop as Python holds them."""

from typing import NamedTuple

import numpy as np
import pytest

from msseg.runtime import jit


class Line(NamedTuple):
    slope: float
    offset: int
    rising: bool


@jit.compiled
def draw(line, arrays):
    given, drawn = arrays
    for i in range(given.shape[0]):
        for j in range(given.shape[1]):
            drawn[i, j] = line.slope * given[i, j] * (1 if line.rising else -1) + line.offset
    return -given.size


GRID = np.arange(24).reshape(4, 6)


@pytest.mark.parametrize(
    "given", [GRID, GRID.T, GRID[::-1, 1::2], GRID.astype("f4"), np.broadcast_to(GRID[0], (3, 6))]
)
def test_arrays_of_any_layout_and_numbers_of_any_kind_arrive(given):
    drawn = np.empty(given.shape)
    assert draw(Line(np.float32(0.25), -(2**40), False), (given, drawn)) == -given.size
    assert np.array_equal(drawn, -0.25 * given.astype(float) - 2**40)


def test_a_loop_that_raises_fails():
    @jit.compiled
    def check(count):
        if count < 0:
            raise ValueError
        return count

    assert check(3) == 3
    with pytest.raises(RuntimeError, match="check failed"):
        check(-3)


LOOP = """
STEP = {step}
UNUSED = {unused}

@jit.inlined
def helper(count):
    return count {operator} STEP

def loop(count):
    '''{docstring}'''
    return helper(count)
"""


def test_an_edit_costs_a_compilation_only_if_it_reaches_the_loop(workdir, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", "cache")

    def run(step=2, unused=0, operator="+", docstring="Add."):
        """Return the loop's answer for 10, and how many loops the cache then holds."""
        namespace = {"jit": jit, "__name__": "edited"}
        exec(LOOP.format(**locals()), namespace)
        return jit.compiled(namespace["loop"])(10), len(list(workdir.rglob("*.code")))

    assert run() == run(unused=1) == run(docstring="Add a step.") == (12, 1)
    assert run(step=3) == (13, 2)
    assert run(operator="*") == (20, 3)
