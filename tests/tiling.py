"""Small tiles, for small images. Run as a script, it is the command with such tiles."""

import contextlib
from unittest import mock

import numpy as np
import tifffile
from scenes import SAMPLES

from msseg.options import tiling as layout
from msseg.readers import streaming as staging

SIDE = 64


@contextlib.contextmanager
def small_tiles(side=SIDE, cell=None):
    """Images of over 10,000 pixels are tiled, and are read in parts of about as many.

    A stack is cut into this `cell`.
    """
    depth, across, _ = cell or (8, side, side)
    with (
        mock.patch.object(layout, "SIZES", [layout.Size(999, 10_000, side)]),
        mock.patch.object(staging, "_PART_SAMPLES", 30_000),
        mock.patch.multiple(layout, _DEPTHS=[depth], _SIXTEENTHS=[16 * across // side]),
    ):
        yield


def scene():
    """Return the sample scene's (300, 400, 3) values."""
    return np.dstack([tifffile.imread(path) for path in sorted(SAMPLES.glob("itaipu/*.tif"))])


def dask_setup(worker):
    """Dask calls this in a worker that preloads the file."""
    worker.small_tiles = small_tiles()
    worker.small_tiles.__enter__()


if __name__ == "__mp_main__":  # a worker process of the command
    dask_setup(layout)
if __name__ == "__main__":
    from msseg.cli import main

    with small_tiles():
        main()
