"""Zeiss CZI, through czifile. Each scene is a series, whose tiles are pasted together."""

from collections import defaultdict
from typing import Any, BinaryIO
from xml.etree import ElementTree

import imagecodecs
import numpy as np

from msseg.image.bands import COLOURS, Band
from msseg.image.windows import Window
from msseg.readers.hyperstacks import (
    Hyperstack,
    Place,
    in_microns,
    named_band,
    need_reader,
    open_series,
)
from msseg.readers.raster import DamageError, Header

# Compressions that czifile lacks.
_ZSTD = 5
_ZSTD_WITH_HEADER = 6
# The axes that count no frames: scene, channel, y, x, sample and mosaic tile.
_NOT_FRAME_AXES = "SCYX0M"


def open_file(file: BinaryIO, frame: int | None) -> Header:
    """Open one frame of a CZI file."""
    need_reader("czifile", "CZI")
    from czifile import CziFile

    czi = CziFile(file, multifile=False)
    scenes = defaultdict(list)
    for entry in czi.filtered_subblock_directory:
        if entry.shape == entry.stored_shape:  # the others are of a pyramid
            scenes[_start(entry, "S")].append(entry)
    notes = ElementTree.fromstring(czi.metadata() or "<none/>")
    return open_series([_scene(scenes[number], notes) for number in sorted(scenes)], frame)


def _start(entry: Any, axis: str) -> int:
    """Return a block's index along an axis."""
    return int(entry.start[entry.axes.index(axis)]) if axis in entry.axes else 0


def _scene(entries: list[Any], notes: ElementTree.Element) -> Hyperstack:
    """Return the scene that these blocks make up. What no block covers is masked."""
    if any(np.prod(entry.shape[:-3]) > 1 or entry.axes[-3:] != "YX0" for entry in entries):
        raise NotImplementedError("several planes in one block")
    first = entries[0]
    axes = [axis for axis in first.axes if axis not in _NOT_FRAME_AXES]
    indices = {axis: sorted({_start(entry, axis) for entry in entries}) for axis in (*axes, "C")}
    channels = indices["C"]
    samples = min(first.shape[-1], 3)
    dtype = np.result_type(*{np.dtype(entry.dtype).base for entry in entries})

    corners = np.array([entry.start[-3:-1] for entry in entries])
    corners -= corners.min(axis=0)
    ends = corners + [entry.shape[-3:-1] for entry in entries]
    blocks_by_plane = defaultdict(list)
    for entry, corner, end in zip(entries, corners.tolist(), ends.tolist(), strict=True):
        plane = tuple(_start(entry, axis) for axis in indices)
        blocks_by_plane[plane].append((entry, Window(map(slice, corner, end, (1, 1)))))

    def read(place: Place, window: Window) -> np.ndarray:
        values = np.ma.masked_all((*window.shape, len(channels), samples), dtype)
        values.data[:] = 0
        at = [indices[axis][place[axis.lower()]] for axis in axes]
        for k, channel in enumerate(channels):
            for entry, box in blocks_by_plane[*at, channel]:
                if (shared := window.intersect(box)).size:
                    part = _decode(entry)[*shared.relative_to(box), :3]
                    values[*shared.relative_to(window), k] = part
        return values.reshape(*window.shape, -1)

    bands = [*COLOURS] * len(channels) if samples == 3 else [_band(notes, k) for k in channels]
    metres = (notes.findtext(f".//Scaling/Items/Distance[@Id='{axis}']/Value") for axis in "XYZ")
    return Hyperstack(
        sizes={axis.lower(): len(indices[axis]) for axis in axes},
        shape=tuple(ends.max(axis=0).tolist()),
        bands=bands,
        read=read,
        pixel_size=in_microns(*(1e6 * float(side or 0) for side in metres)),
        block=tuple(map(int, first.shape[-3:-1])),
    )


def _band(notes: ElementTree.Element, number: int) -> Band:
    """Return a channel with the name and colour that the file's notes give it."""
    channels = notes.findall(".//Information/Image/Dimensions/Channels/Channel")
    if not 0 <= number < len(channels):
        return named_band("")
    colour = (channels[number].findtext("Color") or "#000000").strip()[-6:]
    return named_band(channels[number].get("Name"), bytes.fromhex(colour))


def _decode(entry: Any) -> np.ndarray:
    """Return a block's (h, w, samples), with colours as red, green and blue."""
    block, shape = entry.data_segment(), entry.shape[-3:]
    if entry.compression not in (_ZSTD, _ZSTD_WITH_HEADER):
        return block.data().reshape(shape)
    data = block.data(raw=True)
    header = data[: data[0]] if entry.compression == _ZSTD_WITH_HEADER else b""
    plain = np.frombuffer(imagecodecs.zstd_decode(data[len(header) :]), np.uint8)
    dtype = np.dtype(entry.dtype).base
    if len(plain) != np.prod(shape) * dtype.itemsize:
        raise DamageError("a block has the wrong length")
    if header[1:] == b"\x01\x01" and dtype.itemsize == 2:  # the low bytes come before the high ones
        plain = plain.reshape(2, -1).T.ravel()
    return plain.view(dtype).reshape(shape)[..., 2::-1]
