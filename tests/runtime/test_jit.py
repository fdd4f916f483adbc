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


@jit.compiled
def add_fields(records):
    return records[1].small + records[1].large


def test_arrays_of_records_arrive():
    assert (
        add_fields(np.array([(1, 2), (3, 2**40)], [("small", "u1"), ("large", "i8")])) == 3 + 2**40
    )


@jit.compiled
def check(count):
    if count < 0:
        raise ValueError("a count is never negative")
    return count


def test_a_loops_error_keeps_its_kind_and_message():
    assert check(3) == 3
    with pytest.raises(ValueError, match="a count is never negative"):
        check(-3)


FALL_BACK = jit.Kernel._fall_back


@jit.compiled
def tangent(values):
    values[0] = np.tan(values[0])


def test_code_that_needs_an_unknown_library_is_not_kept_but_still_runs(workdir, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", "cache")
    monkeypatch.setattr(jit.Kernel, "_fall_back", FALL_BACK)
    monkeypatch.setattr("msseg.runtime.cache.listener", (lines := []).append)
    tangent(values := np.array([np.pi / 4]))
    assert values[0] == pytest.approx(1)
    assert "cannot be kept" in lines[-1] and "would need tan" in lines[-1]
    assert not list(workdir.rglob("*.code"))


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


def test_an_edit_costs_a_compilation_only_if_it_reaches_the_loop():
    def key(step=2, unused=0, operator="+", docstring="Add."):
        namespace = {"jit": jit, "__name__": "edited"}
        exec(LOOP.format(**locals()), namespace)
        return jit.compiled(namespace["loop"]).cache_key(())

    assert key() == key(unused=1) == key(docstring="Add a step.")
    assert len({key(), key(step=3), key(operator="*")}) == 3
