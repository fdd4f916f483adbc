"""Sums of small decision trees, which `make fit-objects` fits."""

import functools
from importlib import resources
from typing import NamedTuple

import numpy as np

from msseg.runtime.jit import compiled
from msseg.runtime.npy import load_archive

DEPTH = 6
_FORKS = 2**DEPTH - 1
_BLOCK = 128  # rows that pass a tree together, while it is in the nearest cache
_ROUND = 8  # trees, after which the rows that are plain by now drop out


class Trees(NamedTuple):
    """Complete binary trees, in which fork n leads to 2n + 1, or to 2n + 2 if its cue is higher."""

    cues: np.ndarray  # (trees, forks) uint8
    thresholds: np.ndarray  # (trees, forks) float32
    leaves: np.ndarray  # (trees, forks + 1) float32

    def predict(self, rows: np.ndarray, plain: float = np.inf) -> np.ndarray:
        """Return the sum for each row of cues, or what it was when it passed ± `plain`."""
        sums = np.zeros(len(rows), np.float32)
        rows = np.ascontiguousarray(rows, np.float32)
        _predict(self, rows, plain, np.empty(_BLOCK, np.uint32), sums)
        return sums


class Model(NamedTuple):
    sketch: Trees  # the log odds that a pixel is of an object
    inside: Trees  # the same, given the sketch around it
    central: Trees  # its depth there, as a share of the object's greatest
    whole: Trees  # the log odds that a cluster is one object


@functools.cache
def fitted_model() -> Model:
    with (resources.files(__package__) / "trees.npz").open("rb") as file:
        arrays = load_archive(file)
        return Model(*(_trees(arrays, name) for name in Model._fields))


def _trees(arrays: dict[str, np.ndarray], name: str) -> Trees:
    cues, *halves = (arrays[f"{name}_{field}"] for field in Trees._fields)
    return Trees(cues, *(each.astype(np.float32) for each in halves))


@compiled
def _predict(
    trees: Trees, rows: np.ndarray, plain: float, open_rows: np.ndarray, sums: np.ndarray
) -> None:
    for start in range(0, len(rows), _BLOCK):
        count = min(_BLOCK, len(rows) - start)
        for i in range(count):
            open_rows[i] = start + i
        for tree in range(len(trees.cues)):
            cues, thresholds, leaves = trees.cues[tree], trees.thresholds[tree], trees.leaves[tree]
            for i in range(count):
                row, fork = rows[open_rows[i]], np.uint64(0)
                for _ in range(DEPTH):
                    fork += fork + np.uint64(1) + np.uint64(row[cues[fork]] > thresholds[fork])
                sums[open_rows[i]] += leaves[fork - np.uint64(_FORKS)]
            if tree % _ROUND == _ROUND - 1:
                before, count = count, 0
                for i in range(before):
                    open_rows[np.uint32(count)] = at = open_rows[i]
                    count += abs(sums[at]) < plain
