"""Pool one set of points at the grains that the fast engine asks for."""

import numpy as np

from msseg.meanshift.accuracy import Grain
from msseg.meanshift.cells import Cells, Pooling, pool
from msseg.runtime.threads import Threads, spans

FEW = 4096  # pooling into fewer cells than about this saves no time worth having
_BANDS = 4  # pooled side by side, where the points come in the lattice's order


class Grids:
    """`smallest` is each feature's smallest bandwidth; `steps` the lattice's spacing, if any."""

    def __init__(
        self, points: np.ndarray, masses: np.ndarray, smallest: np.ndarray, steps: np.ndarray
    ) -> None:
        self._points, self._masses, self.smallest, self._steps = points, masses, smallest, steps

    def side(self, grain: Grain) -> np.ndarray:
        # Cells that held unequal numbers of lattice rows would ripple a flat density.
        side, steps = grain.side * self.smallest, self._steps
        side[: len(steps)] = np.maximum((side[: len(steps)] + 1e-6) // steps, 1) * steps
        return side

    def sites(self, grain: Grain) -> Pooling:
        sites = self.pooled(grain)
        if len(sites.groups) > max(grain.share * len(self._points), 4 * FEW):
            return self.sites(grain._replace(doublings=grain.doublings + 1, share=1))
        return sites

    def pooled(self, grain: Grain, groups: np.ndarray | None = None) -> Pooling:
        return self._pool(self._cells(slice(None)), self.side(grain), grain, groups)

    def rough(self, grain: Grain, fine_grain: Grain, fine: Pooling) -> Pooling:
        """Pool fine cells further, unless there is nothing to gain."""
        if grain == fine_grain or len(self._points) <= FEW:
            return fine
        side = self.side(fine_grain) * round(grain.side / fine_grain.side)  # whole ones: no ripple
        return self._pool(fine.cells, side, grain, fine.groups)

    def starts(
        self, grain: Grain, groups: np.ndarray, threads: Threads
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the cells' centres, their groups, and each point's cell."""
        count = len(self._points)
        bands = spans(count, max(-(-count // _BANDS), FEW) if len(self._steps) else count)

        def pool_band(band: slice) -> Pooling:
            return self._pool(self._cells(band), self.side(grain), grain, groups[band])

        parts = threads.map(pool_band, bands)
        offsets = np.cumsum([0, *(len(part.groups) for part in parts)], dtype=np.int32)
        return (
            np.concatenate([part.cells.centres for part in parts]),
            np.concatenate([part.groups for part in parts]),
            np.concatenate([part.places + at for part, at in zip(parts, offsets, strict=False)]),
        )

    def _cells(self, band: slice) -> Cells:
        return Cells(self._points[band], self._masses[band], np.zeros(len(self.smallest)))

    def _pool(
        self, cells: Cells, side: np.ndarray, grain: Grain, groups: np.ndarray | None
    ) -> Pooling:
        sides = [side * 2**doubling for doubling in range(grain.doublings + 1)]
        return pool(cells, sides, min(grain.least, len(self._points) / FEW), groups)
