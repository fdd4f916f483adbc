"""Arguments reach a compiled loop as Python holds them."""

from typing import NamedTuple

import numpy as np
import pytest

from msseg.runtime import cache, jit


class Line(NamedTuple):
    slope: float
    offset: int
    rising: bool


@pytest.fixture(autouse=True)
def nothing_is_kept(monkeypatch):
    """The cache's key covers the package's source, and not this file."""
    monkeypatch.setattr(cache, "_folder", lambda processor: None)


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
