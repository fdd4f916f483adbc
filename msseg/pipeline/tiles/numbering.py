"""Number the labels of all tiles in reading order, holding one tile's at a time.

A label's number is one more than the labels that start in the rows above it, in its own row in the
tiles to its left, and before it in its own tile's row.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from msseg.pipeline.run import Run
from msseg.pipeline.tiles.stitching import Stitches


class Numbered(NamedTuple):
    """A tile's nodes, from 0."""

    numbers: np.ndarray
    sums: np.ndarray  # of levels, over each one's whole label; no columns for clusters
    leads: np.ndarray  # whether the label starts with this node


class Numbering:
    def __init__(self, run: Run, stitches: Stitches) -> None:
        self._run, self._stitches = run, stitches
        grid = run.layout.grid
        counts = np.zeros((*grid.shape[:-1], grid.across), np.int64)
        for index in range(len(grid)):
            own = counts[self._rows_of(index)]
            own.flat = np.bincount(self._leading(index)[1], minlength=own.size)
        self.count = int(counts.sum())
        self._starts = 1 + counts.cumsum().reshape(counts.shape) - counts
        self._of_leaders = np.zeros(len(stitches.ids), np.int64)
        for index in range(len(grid)):
            numbers = self._own_numbers(index)
            positions, nodes = stitches.of_tile(index, len(numbers) - 1)
            self._of_leaders[positions] = numbers[nodes]

    def __iter__(self) -> Iterator[Numbered]:
        for index in range(len(self._run.layout.grid)):
            numbers = self._own_numbers(index)
            leads, sums = numbers > 0, np.zeros((len(numbers), self._stitches.sums.shape[1]))
            if "sums" in (cut := self._run.store.get("cut", index)):
                sums[1:] = cut["sums"][1:]
            positions, nodes = self._stitches.of_tile(index, len(numbers) - 1)
            leaders = self._stitches.leaders[positions]
            numbers[nodes], sums[nodes] = self._of_leaders[leaders], self._stitches.sums[leaders]
            yield Numbered(numbers, sums, leads)

    def borders_across_seams(self) -> np.ndarray:
        """Return (n, 3): two labels, and the length of a border of theirs."""
        contacts = self._stitches.contacts
        labels = self._of_leaders[self._stitches.leaders[contacts[:, :2]]]
        return np.column_stack([labels, contacts[:, 2]])

    def _leading(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Return whether each node from 1 starts a label, and the rows where those start."""
        firsts = self._run.store.get("cut", index).get("firsts", np.empty(0, np.int64))
        positions, nodes = self._stitches.of_tile(index, len(firsts))
        leads = np.ones(len(firsts), bool)
        leads[nodes - 1] = self._stitches.leaders[positions] == positions
        return leads, firsts[leads] // self._run.layout.grid.window(index).shape[-1]

    def _rows_of(self, index: int) -> tuple:
        """Return a tile's place in an array with a value for each row of each tile."""
        grid = self._run.layout.grid
        return *grid.window(index)[:-1], index % grid.across

    def _own_numbers(self, index: int) -> np.ndarray:
        """Return the number of each node from 0 that starts a label, and 0 for the others."""
        (leads, rows), starts = self._leading(index), self._starts[self._rows_of(index)].ravel()
        numbers = np.zeros(len(leads) + 1, np.int64)
        numbers[1:][leads] = starts[rows] + np.arange(len(rows)) - np.searchsorted(rows, rows)
        return numbers
