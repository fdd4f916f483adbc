"""Nikon ND2, through nd2. Stage positions count frames, as z and t do."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from msseg.image.bands import COLOURS
from msseg.image.windows import Window
from msseg.readers.hyperstacks import (
    Hyperstack,
    Place,
    in_microns,
    named_band,
    need_reader,
    open_series,
)
from msseg.readers.raster import Header


@contextlib.contextmanager
def open_file(file: Any, frame: int | None) -> Iterator[Header]:
    """Open one frame of an ND2 file, until the context ends."""
    need_reader("nd2", "ND2")
    from nd2 import ND2File

    with ND2File(file) as nd2:
        sizes = {axis.lower(): side for axis, side in nd2.sizes.items() if axis not in "CYXS"}
        channel_count, *shape, samples = (nd2.sizes.get(axis, 1) for axis in "CYXS")

        def read(place: Place, window: Window) -> np.ndarray:
            number = np.ravel_multi_index([*place.values()], [*sizes.values()]) if sizes else 0
            planes = nd2.read_frame(number).reshape(channel_count, *shape, samples)
            return np.concatenate(planes[..., ::-1], axis=-1)  # a colour camera's blue comes first

        channels = nd2.metadata.channels or []
        bands = [named_band(each.channel.name, each.channel.color[:3]) for each in channels]
        if samples == 3:
            bands = [*COLOURS] * channel_count
        elif len(bands) != channel_count * samples:
            bands = [named_band("")] * (channel_count * samples)
        is_calibrated = channels[0].volume.axesCalibrated if channels else [False] * 3
        size = in_microns(*np.multiply(nd2.voxel_size(), is_calibrated))
        yield open_series([Hyperstack(sizes, tuple(shape), bands, read, size)], frame)
