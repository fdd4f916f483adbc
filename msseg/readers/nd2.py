"""Nikon ND2, through nd2. Stage positions count frames, as z and t do."""

import contextlib
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from msseg.image.bands import COLOURS, Band
from msseg.image.calibration import PixelSize, in_seconds
from msseg.image.windows import Window
from msseg.limits import check_limits
from msseg.readers.hyperstacks import Hyperstack, in_microns, named_band, need_reader, open_series
from msseg.readers.places import UNNAMED, Place, Places, Series
from msseg.readers.raster import DamageError, Header, Raster


@contextlib.contextmanager
def open_file(file: Any, frame: int | None) -> Iterator[Header]:
    """Open one frame of an ND2 file, until the context ends."""
    need_reader("nd2", "ND2")
    from nd2 import ND2File

    with ND2File(file) as nd2:
        recorded = range(nd2.attributes.sequenceCount) if nd2.is_legacy else _prepare(nd2._rdr)
        count = max(recorded, default=-1) + 1
        sizes = {axis.lower(): side for axis, side in nd2.sizes.items() if axis not in "CYXS"}
        planned = Series.full(sizes or {UNNAMED: count})
        series = planned._replace(frames=min(count, planned.frames))
        shape = nd2.attributes.heightPx, nd2.sizes.get("X", 1)
        channel_count, samples = nd2.attributes.channelCount or 1, nd2.components_per_channel
        check_limits((1, 1), channel_count * samples)

        def read(place: Place, window: Window) -> np.ndarray:
            number = series.number(place)
            if number not in recorded:
                return np.ma.array(np.zeros((*shape, len(bands)), nd2.dtype), mask=True)
            planes = nd2.read_frame(number).reshape(channel_count, *shape, samples)
            # A colour camera's blue comes first.
            return np.concatenate(planes[..., :: -1 if samples == 3 else 1], axis=-1)

        def finish(raster: Raster) -> Raster:
            notice = f"its recording stopped after {count} of {planned.frames} frames"
            return raster.noting(notice) if count < planned.frames else raster

        channels = nd2.metadata.channels or []
        bands = [named_band(each.channel.name, each.channel.color[:3]) for each in channels]
        if samples == 3:
            bands = [*COLOURS] * channel_count
        elif len(bands) != channel_count * samples:
            bands = [Band()] * (channel_count * samples)
        maximum = 2**nd2.attributes.bitsPerComponentSignificant - 1
        bands = [band._replace(maximum=maximum) for band in bands]
        size = _voxel_size(channels[0].volume, nd2.experiment) if channels else None
        stack = Hyperstack(series.sizes, shape, bands, read, size, None, finish, _interval(nd2))
        yield open_series([stack], frame, Places([series]))


def _prepare(reader: Any) -> Collection[int]:
    """Return the frames that were recorded. The library would give zeros for the others."""
    try:
        recorded = reader._frame_offsets
    except ValueError as error:
        raise DamageError("the index at its end is missing") from error
    # The library fails on a channel without a fluorescent probe.
    planes = reader._cached_raw_metadata().get("sPicturePlanes", {})
    for plane in (planes.get("sPlaneNew") or planes.get("sPlane", {})).values():
        plane["pFluorescentProbe"] = plane.get("pFluorescentProbe") or {"m_sName": ""}
    return recorded


def _interval(nd2: Any) -> float | None:
    """Return the seconds between time points, unless the experiment has phases that differ."""
    for loop in nd2.experiment:
        if loop.type in ("TimeLoop", "NETimeLoop"):
            phases = getattr(loop.parameters, "periods", [loop.parameters])
            # What was asked for is 0 if the camera was to run as fast as it can.
            periods = {phase.periodMs or phase.periodDiff.avg for phase in phases}
            return in_seconds(periods.pop(), "ms") if len(periods) == 1 else None
    return None


def _voxel_size(volume: Any, loops: list[Any]) -> PixelSize | None:
    """Return the size of a voxel, unless it is unknown or a side of the image is time."""
    if not all(volume.axesCalibrated[:2]) or "time" in volume.axesInterpretation:
        return None
    x, y, _ = volume.axesCalibration
    steps = (loop.parameters.stepUm for loop in loops if loop.type == "ZStackLoop")
    return in_microns(x, y, next(steps, None))
