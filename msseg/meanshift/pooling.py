"""Decide which points share a source, and which share a site."""

from collections.abc import Sequence

import numpy as np

from msseg.meanshift.accuracy import Accuracy, Grain
from msseg.meanshift.cells import Cells, Limit, grid_cells, split

# A grain's radius is for a cell with this share of the points, about a square of one smallest
# bandwidth in a photograph. Fewer points thus get finer cells, at no more cost than a photograph.
_USUAL_SHARE = 1 / 1536
_LEAST_TILES = 1000  # a smaller picture may cost as much as one of these
_WIDENINGS = 4


class Pooling:
    """The arguments are `FastEngine`'s."""

    def __init__(
        self,
        points: np.ndarray,
        masses: np.ndarray,
        widths: np.ndarray,
        steps: Sequence[float],
        accuracy: Accuracy,
    ) -> None:
        self._points, self._masses, self._accuracy = points, masses, accuracy
        self._smallest = widths[0]
        self._typical = np.minimum(widths.mean(axis=0), 2 * widths[0])
        # Equal tiles of whole rows keep the density of a flat area free of ripples.
        across = self._smallest[: len(steps)] / steps
        self._tile = np.maximum((accuracy.tile * across + 1e-6) // 1, 1) * steps
        self._tiles = np.inf  # a single partition can afford any number of cells
        if steps and (widths[0] < widths[-1]).any():
            self._tiles = max(len(points) / (self._tile / steps).prod(), _LEAST_TILES)
        self._usual_mass = float(
            min(len(points) * _USUAL_SHARE, across.prod() if steps else np.inf)
        )

    def sources(self, groups: np.ndarray) -> Cells:
        """No cell holds points of two groups."""
        axes, tiles = len(self._tile), grid_cells(self._points, self._tile, groups)
        grain = self._accuracy.sources if axes else self._accuracy.scattered_sources
        scale = 1 / self._typical
        scale[:axes] = 0  # a tile is cut by colour alone
        return self._split(tiles, grain, scale)

    def sites(self, sources: Cells) -> Cells:
        return self._split(sources, self._accuracy.sites, 1 / self._smallest)

    def _split(self, cells: Cells, grain: Grain, scale: np.ndarray) -> Cells:
        """Noise fills many cells, with a density so smooth that wider ones serve as well."""
        radius, power, widest, crowd = map(float, grain)
        for _ in range(_WIDENINGS):
            limit = Limit(scale.astype(np.float32), radius, power, widest, self._usual_mass)
            found = split(cells, self._points, self._masses, limit)
            if (excess := len(found.sizes) / (crowd * self._tiles)) <= 1:
                break
            scale = scale / (1.03 * excess**0.4)
        return found
