"""Decide which points share a Gaussian, and which share a site."""

from collections.abc import Sequence

import numpy as np

from msseg.meanshift.accuracy import CellSize, Fineness
from msseg.meanshift.cells import Cells, Limit, grid_cells, split

# A cell size's radius is for a cell with this share of the points, about a patch of one smallest
# bandwidth in a photograph. Fewer points thus get finer cells, at no more cost than a photograph.
_USUAL_SHARE = 1 / 1536
_LEAST_SQUARES = 1000  # a smaller picture, or a table, may cost as much as one of so many
_WIDENINGS = 4
_MOST_WIDENED = 2  # times, for points with no lattice: their many cells may be as many clusters
_SMOOTH = 1.2  # bandwidths; the ripples of wider squares would cut a flat area up


class Pooling:
    """The arguments are `FastEngine`'s."""

    def __init__(
        self,
        points: np.ndarray,
        masses: np.ndarray,
        widths: np.ndarray,
        steps: Sequence[float],
        accuracy: Fineness,
    ) -> None:
        self._points, self._masses, self._accuracy = points, masses, accuracy
        self._smallest = widths[0]
        self._typical = np.minimum(widths[[0, -1]].mean(axis=0), 2 * widths[0])
        # Equal squares of whole rows keep the density of a flat area free of ripples.
        across = self._smallest[: len(steps)] / steps
        chosen = widths[min(1, len(widths) - 1), : len(steps)] / steps
        side = np.minimum(accuracy.square * across, _SMOOTH * chosen)
        if len(steps) == 3:  # a stack may be far thinner than its bandwidths
            slices = np.ptp(points[:, 2]) + 1
            across[2], side[2] = np.clip(across[2], 1, slices), min(side[2], slices)
        self._square = np.maximum((side + 1e-6) // 1, 1) * steps
        self._squares = np.inf  # a single partition can afford any number of cells
        if (widths[0] < widths[-1]).any():
            squares = len(points) / (self._square / steps).prod() if steps else 0
            self._squares = max(squares, _LEAST_SQUARES)
        self._usual_mass = float(
            min(len(points) * _USUAL_SHARE, across.prod() if steps else np.inf)
        )

    def mixture(self, groups: np.ndarray) -> Cells:
        """No cell holds points of two groups."""
        axes, squares = len(self._square), grid_cells(self._points, self._square, groups)
        size = self._accuracy.mixture if axes else self._accuracy.scattered_mixture
        scale = 1 / self._typical
        scale[:axes] = 0  # a square is cut by colour alone
        return self._split(squares, size, scale)

    def sites(self, mixture: Cells) -> Cells:
        return self._split(mixture, self._accuracy.sites, 1 / self._smallest)

    def _split(self, cells: Cells, size: CellSize, scale: np.ndarray) -> Cells:
        """Noise fills many cells, with a density so smooth that wider ones serve as well."""
        radius, power, widest, crowd = map(float, size)
        least = scale / (np.inf if len(self._square) else _MOST_WIDENED)
        for _ in range(_WIDENINGS):
            limit = Limit(scale.astype(np.float32), radius, power, widest, self._usual_mass)
            found = split(cells, self._points, self._masses, limit)
            if (excess := len(found.sizes) / (crowd * self._squares)) <= 1:
                break
            scale = np.maximum(scale / (1.03 * excess**0.4), least)
        return found
