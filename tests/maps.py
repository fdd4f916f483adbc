"""Small GeoTIFFs, and what a mask keeps of one."""

import numpy as np
import rasterio

from msseg.image.windows import Grid
from msseg.readers.masks import open_mask
from msseg.readers.source import Source

UTM = "EPSG:32633"
NORTH_UP = rasterio.Affine(10, 0, 5e5, 0, -10, 5e6)


def write_map(path, values, transform=NORTH_UP, crs=UTM, **profile):
    bands = np.moveaxis(np.atleast_3d(values), 2, 0)
    form = "GTiff", *bands.shape[::-1], crs, transform, bands.dtype
    blocks = {"tiled": True, "blockxsize": 16, "blockysize": 16}
    with rasterio.open(path, "w", *form, **blocks, **profile) as file:
        file.write(bands)
    return str(path)


def kept(image, mask, cell=None):
    """Return the pixels that a mask keeps. With a `cell`, it is read in windows of that shape."""
    footprint = Source(image).read_part().footprint
    read = open_mask(mask, footprint, by_window=bool(cell)).read
    grid, pixels = Grid(footprint.shape, cell or footprint.shape), np.zeros(footprint.shape, bool)
    for window in map(grid.window, range(len(grid))):
        pixels[window] = read(window)
    return pixels
