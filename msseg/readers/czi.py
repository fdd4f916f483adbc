"""Zeiss CZI, through czifile. Each scene is a series, whose tiles are pasted together."""

from collections import defaultdict
from typing import Any, BinaryIO
from xml.etree import ElementTree

import imagecodecs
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
from msseg.readers.raster import DamageError, Header

_ZSTD, _ZSTD_WITH_HEADER = 5, 6  # compressions that czifile lacks
_NO_FRAMES = "SCYX0M"


def open_file(file: BinaryIO, frame: int | None) -> Header:
    need_reader("czifile", "CZI")
    from czifile import CziFile

    czi, scenes = CziFile(file, multifile=False), defaultdict(list)
    for entry in czi.filtered_subblock_directory:
        if entry.shape == entry.stored_shape:  # the others are of a pyramid
            scenes[_start(entry, "S")].append(entry)
    notes = ElementTree.fromstring(czi.metadata() or "<none/>")
    return open_series([_scene(scenes[number], notes) for number in sorted(scenes)], frame)


def _start(entry: Any, axis: str) -> int:
    return int(entry.start[entry.axes.index(axis)]) if axis in entry.axes else 0


def _scene(entries: list[Any], notes: ElementTree.Element) -> Hyperstack:
    first = entries[0]
    if any(np.prod(entry.shape[:-3]) > 1 or entry.axes[-3:] != "YX0" for entry in entries):
        raise NotImplementedError("several planes in one block")
    axes = [axis for axis in first.axes if axis not in _NO_FRAMES]
    starts = {axis: sorted({_start(entry, axis) for entry in entries}) for axis in (*axes, "C")}
    corners = np.array([entry.start[-3:-1] for entry in entries])
    corners -= corners.min(axis=0)
    ends = corners + [entry.shape[-3:-1] for entry in entries]
    blocks, samples = defaultdict(list), min(first.shape[-1], 3)
    for entry, corner, end in zip(entries, corners.tolist(), ends.tolist(), strict=True):
        box = Window(map(slice, corner, end, (1, 1)))
        blocks[*(_start(entry, axis) for axis in starts)].append((entry, box))
    dtype = np.result_type(*{np.dtype(entry.dtype).base for entry in entries})

    def read(place: Place, window: Window) -> np.ndarray:
        values = np.ma.masked_all((*window.shape, len(starts["C"]), samples), dtype)
        values.data[:] = 0
        at = [starts[axis][place[axis.lower()]] for axis in axes]
        for k, channel in enumerate(starts["C"]):
            for entry, box in blocks[*at, channel]:
                if (shared := window.intersect(box)).size:
                    values[*shared.relative_to(window), k] = _decode(entry)[
                        *shared.relative_to(box), :3
                    ]
        return values.reshape(*window.shape, -1)

    bands = (
        [*COLOURS] * len(starts["C"]) if samples == 3 else [_band(notes, k) for k in starts["C"]]
    )
    metres = (notes.findtext(f".//Scaling/Items/Distance[@Id='{axis}']/Value") for axis in "XYZ")
    size = in_microns(*(1e6 * float(side or 0) for side in metres))
    sizes, shape = {axis.lower(): len(starts[axis]) for axis in axes}, ends.max(axis=0).tolist()
    return Hyperstack(sizes, tuple(shape), bands, read, size, tuple(map(int, first.shape[-3:-1])))


def _band(notes: ElementTree.Element, number: int) -> Any:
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
