"""Drawn cells in two channels, in a plane or a volume, with their true labels."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile
from scipy import ndimage

_PITCH = 52  # pixels between cells
_NUCLEUS_RADIUS = 9


class Cells(NamedTuple):
    """True labels. A nucleus has the label of its cell."""

    cells: np.ndarray
    nuclei: np.ndarray


def lay_out_cells(seed: int, shape: tuple[int, ...], share: float = 1, depth: float = 1) -> Cells:
    """Return cells whose nuclei are off their middles. Under a `share` of 1, some are left out.

    A volume's slices are `depth` pixels apart.
    """
    random = np.random.default_rng(seed)
    sides = np.array([depth, 1, 1][-len(shape) :])
    counts = np.maximum(np.rint(shape * sides / _PITCH), 1).astype(int)
    sites = np.argwhere(random.random(counts) < share)
    centres = (sites + random.uniform(0.33, 0.67, sites.shape)) * shape * sides / counts
    places = np.moveaxis(np.indices(shape, np.float32), 0, -1) * sides
    bends = ndimage.gaussian_filter(random.normal(size=shape), 12 / sides)

    def nearest(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        distances = np.array([np.linalg.norm(places - point, axis=-1) for point in points])
        return distances.argmin(axis=0) + 1, distances.min(axis=0)

    cells, distances = nearest(centres)
    if share < 1:
        cells *= distances * (1 + 0.08 * bends / bends.std()) < 0.58 * _PITCH
    nuclei, distances = nearest(centres + random.uniform(-6, 6, centres.shape))
    return Cells(cells, nuclei * (distances < _NUCLEUS_RADIUS) * (nuclei == cells))


def stained(truth: Cells, stain: str, noise: float = 0.06, seed: int = 0) -> np.ndarray:
    """Return 16-bit bands: the nuclei, and then the "membranes" or the "cytoplasm"."""
    random, cells = np.random.default_rng(seed), truth.cells
    borders = ndimage.maximum_filter(cells, 3) != ndimage.minimum_filter(cells, 3)
    texture = ndimage.gaussian_filter(random.normal(size=cells.shape), 2)
    bodies = np.append(0, random.uniform(0.5, 1, cells.max()))[cells]
    bodies *= np.exp(0.1 * texture / texture.std())
    if stain == "membranes":
        second = borders + 0.2 * bodies
    else:
        second = bodies * (1 - 0.5 * borders) * (1 - 0.6 * (truth.nuclei > 0))
    bands = [ndimage.gaussian_filter(1.0 * band, 1) for band in (truth.nuclei > 0, second)]
    values = np.stack(bands, axis=-1) + random.normal(0, noise, (*cells.shape, 2))
    return (500 + 1000 * values).clip(0).astype(np.uint16)


def spots_in(cells: np.ndarray, seed: int = 0) -> np.ndarray:
    """Return a 16-bit band of spots, of which cell n holds n % 5."""
    random, spots = np.random.default_rng(seed), np.zeros(cells.shape)
    for cell in range(1, cells.max() + 1):
        free = ndimage.binary_erosion(cells == cell, iterations=6)
        for _ in range(cell % 5):
            place = random.choice(np.argwhere(free))
            spots[*place] = 1
            free &= np.hypot(*(np.indices(cells.shape).T - place).T) > 10
    glow = 0.1 * (cells > 0) + 14 * ndimage.gaussian_filter(spots, 1.5)
    return (500 + 1000 * (glow + random.normal(0, 0.04, cells.shape))).astype(np.uint16)


def write_foci(folder: Path) -> None:
    """Write a field of cells that has spots in a third band."""
    truth = lay_out_cells(2, (156, 208))
    bands = np.dstack([stained(truth, "membranes"), spots_in(truth.cells)])
    _write_field(folder / "drawn-foci.tif", bands)


def write_plate(folder: Path) -> None:
    """Write two fields of nuclei and membranes."""
    for seed, (well, share) in enumerate({"A1": 1, "A2": 0.6}.items()):
        bands = stained(lay_out_cells(seed, (208, 260), share), "membranes", seed=seed)
        _write_field(folder / f"drawn-{well}.tif", bands)


def _write_field(path: Path, bands: np.ndarray) -> None:
    """Write an ImageJ file, with the bands' names and a pixel size."""
    path.parent.mkdir(exist_ok=True)
    names = ["DAPI", "membrane", "foci"][: bands.shape[-1]]
    tifffile.imwrite(
        path,
        np.moveaxis(bands // 8, -1, 0).astype(np.uint8),
        imagej=True,
        resolution=(2, 2),
        metadata={"axes": "CYX", "unit": "um", "Labels": names},
        compression="zlib",
    )
