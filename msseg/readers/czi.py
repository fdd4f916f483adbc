"""Zeiss CZI. Each scene is a series, whose tiles are pasted together."""

import bisect
import functools
import math
import struct
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import BinaryIO, NamedTuple
from xml.etree import ElementTree

import imagecodecs
import numpy as np

from msseg.errors import InputError
from msseg.image.bands import COLOURS, Band
from msseg.image.calibration import PixelSize, in_seconds
from msseg.image.windows import Window
from msseg.readers.hyperstacks import (
    Hyperstack,
    in_microns,
    named_band,
    open_series,
    read_exactly,
    unpack_at,
)
from msseg.readers.places import Lazy, Place, Places, Series
from msseg.readers.raster import COMPLEX, DamageError, Header, Raster

# By pixel type: the type of its samples, and their number. Blue comes first, and alpha last.
_PIXELS = {0: ("u1", 1), 1: ("<u2", 1), 2: ("<f4", 1), 12: ("<i4", 1), 13: ("<i8", 1)}
_PIXELS |= {3: ("u1", 3), 4: ("<u2", 3), 8: ("<f4", 3), 9: ("u1", 4)}
_COMPLEX_PIXELS = 10, 11
_RAW, _JPEG, _LZW, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER = 0, 1, 2, 4, 5, 6  # the compressions
# The axes that count no frames: scene, channel, y, x and mosaic tile.
_NOT_FRAME_AXES = "scyxm"
_ENTRY = struct.Struct("<2xiqii6xI")  # pixel type, offset, file, compression and number of axes
_AXIS = struct.Struct("<c3xii4xi")  # letter, start, size and stored size


class _Block(NamedTuple):
    """A tile of one plane, as the file's directory lists it."""

    start: defaultdict[str, int]  # along each axis, the slowest first
    shape: tuple[int, int]
    pixel_type: int
    offset: int
    compression: int


def open_file(file: BinaryIO, frame: int | None) -> Header:
    """Open one frame of a CZI file."""
    directory, notes = unpack_at(file, 84, "<qq")
    scenes, places = _find_scenes(
        _segment(file, directory, b"ZISRAWDIRECTORY"),
        _segment(file, notes, b"ZISRAWMETADATA") if notes else b"",
    )
    return open_series(Lazy(lambda scene: scene.open(file), scenes), frame, places)


def _segment(file: BinaryIO, start: int, kind: bytes) -> bytes:
    """Return the content of one of the segments that the file is made of."""
    name, allocated, used = unpack_at(file, start, "<16sqq")
    if name.rstrip(b"\0") != kind:
        raise DamageError(f"a {kind.decode()} segment is missing")
    return read_exactly(file, start + 32, used or allocated)


@functools.lru_cache(1)  # a file is opened anew for each of its frames
def _find_scenes(directory: bytes, metadata: bytes) -> tuple[list["_Scene"], Places]:
    """Return the scenes, and the places of their frames."""
    by_scene = defaultdict(list)
    # Where tiles overlap, the one with the higher number lies on top.
    for block in sorted(_list_blocks(directory), key=lambda block: block.start["m"]):
        by_scene[block.start["s"]].append(block)
    if not by_scene:
        raise InputError("holds no image at its full size; export it as a TIFF")
    text = metadata[256:][: int.from_bytes(metadata[:4], "little")].rstrip(b"\0")
    notes = ElementTree.fromstring(text or "<none/>")
    channels = notes.findall(".//Information/Image/Dimensions/Channels/Channel")
    depth = notes.findtext(".//Information/Image/ComponentBitCount")
    bands = {k: _band(channel, depth) for k, channel in enumerate(channels)}
    metres = (notes.findtext(f".//Scaling/Items/Distance[@Id='{axis}']/Value") for axis in "XYZ")
    size = in_microns(*(1e6 * float(side or 0) for side in metres))
    interval = in_seconds(notes.findtext(".//Dimensions/T/Positions/Interval/Increment"), "s")
    scenes = [_Scene(by_scene[number], bands, size, interval) for number in sorted(by_scene)]
    return scenes, Places(scene.series for scene in scenes)


def _list_blocks(directory: bytes) -> Iterator[_Block]:
    """Yield the blocks of the full size. The others are of a pyramid."""
    end = 128
    for _ in range(int.from_bytes(directory[:4], "little")):
        pixel_type, offset, part, compression, rank = _ENTRY.unpack_from(directory, end)
        first, end = end + _ENTRY.size, end + _ENTRY.size + rank * _AXIS.size
        start, sides, is_full = defaultdict(int), {}, True
        for letter, index, side, stored in reversed([*_AXIS.iter_unpack(directory[first:end])]):
            axis = letter.decode().lower()
            start[axis], sides[axis] = index, side
            is_full &= axis not in "yx" or stored in (0, side)
        shape = sides.pop("y"), sides.pop("x")
        if pixel_type in _COMPLEX_PIXELS:
            raise InputError(COMPLEX)
        if pixel_type not in _PIXELS:
            raise NotImplementedError(f"CZI pixel type {pixel_type}")
        if part:
            raise NotImplementedError("a CZI in several files")
        if any(side > 1 for axis, side in sides.items() if axis != "m"):
            raise NotImplementedError("several planes in one block")
        if is_full:
            yield _Block(start, shape, pixel_type, offset, compression)


def _band(channel: ElementTree.Element, image_depth: str | None) -> Band:
    """Return a channel with the name, colour and depth that the file's notes give it."""
    colour = (channel.findtext("Color") or "#000000").strip()[-6:]
    bits = min(int(channel.findtext("ComponentBitCount") or image_depth or 0), 32)
    return named_band(channel.get("Name"), bytes.fromhex(colour))._replace(maximum=2**bits - 1)


class _Scene:
    """The blocks of a scene, by frame. What no block covers has no data."""

    def __init__(
        self,
        blocks: list[_Block],
        bands: dict[int, Band],
        size: PixelSize | None,
        interval: float | None,
    ) -> None:
        axes = dict.fromkeys(axis for block in blocks for axis in block.start)
        indices: dict[str, Sequence[int]] = {}
        for axis in (axis for axis in axes if axis not in _NOT_FRAME_AXES):
            found = sorted({block.start[axis] for block in blocks})
            # A missing slice must not bring its neighbours together.
            indices[axis] = range(found[0], found[-1] + 1) if axis == "z" else found
        grid = Series.full({axis: len(each) for axis, each in indices.items()})

        self.bands: list[Band] = []
        spans = {}
        for channel, kind in sorted({b.start["c"]: b.pixel_type for b in blocks}.items()):
            own = COLOURS if _PIXELS[kind][1] > 1 else [bands.get(channel, Band())]
            spans[channel] = slice(len(self.bands), len(self.bands) + len(own))
            self.bands += own

        top, left = (min(block.start[axis] for block in blocks) for axis in "yx")
        self.tiles = defaultdict(list)
        covered = defaultdict(set)
        for block in blocks:
            place = {a: bisect.bisect_left(each, block.start[a]) for a, each in indices.items()}
            y, x, frame = block.start["y"] - top, block.start["x"] - left, grid.number(place)
            box = Window(np.s_[y : y + block.shape[0] : 1, x : x + block.shape[1] : 1])
            self.tiles[frame].append((block, box, spans[block.start["c"]]))
            covered[block.start["c"]].add((frame, y, x, block.shape))

        self.series = grid._replace(frames=max(self.tiles) + 1)
        boxes = [box for tiles in self.tiles.values() for _, box, _ in tiles]
        self.shape = tuple(max(box[k].stop for box in boxes) for k in range(2))
        self.size, self.interval, self.block = size, interval, blocks[0].shape
        self.dtype = np.result_type(*{_PIXELS[block.pixel_type][0] for block in blocks})
        # Channels with gaps of their own need a no-data value, which no sample may equal.
        self.no_data = None
        if len(set(map(frozenset, covered.values()))) > 1:
            self.no_data = -1 if self.dtype.kind == "u" else np.nan
            self.dtype = np.result_type(self.dtype, "i1" if self.dtype.kind == "u" else "f4")

    def open(self, file: BinaryIO) -> Hyperstack:
        """Return the scene, to be read from this file."""

        def read(place: Place, window: Window) -> np.ndarray:
            values = np.full((*window.shape, len(self.bands)), self.no_data or 0, self.dtype)
            gaps = np.ones(values.shape, bool)
            for block, box, span in self.tiles.get(self.series.number(place), ()):
                if (shared := window.intersect(box)).size:
                    inside = *shared.relative_to(window), span
                    values[inside] = _decode(file, block)[shared.relative_to(box)]
                    gaps[inside] = False
            return values if self.no_data else np.ma.array(values, mask=gaps)

        def finish(raster: Raster) -> Raster:
            return replace(raster, no_data=self.no_data)

        stack = Hyperstack(self.series.sizes, self.shape, self.bands, read, self.size, self.block)
        return stack._replace(finish=finish, frame_interval=self.interval)


def _decode(file: BinaryIO, block: _Block) -> np.ndarray:
    """Return a block's (h, w, samples), with colours as red, green and blue."""
    segment = _segment(file, block.offset, b"ZISRAWSUBBLOCK")
    notes, size, rank = struct.unpack_from("<i4xq28xi", segment)
    start = max(16 + _ENTRY.size + rank * _AXIS.size, 256) + notes
    data: bytes | bytearray = segment[start : start + size]
    dtype, samples = _PIXELS[block.pixel_type]
    if block.compression == _JPEG_XR:
        return imagecodecs.jpegxr_decode(data).reshape(*block.shape, samples)[..., :3]
    header = data[: data[0]] if block.compression == _ZSTD_WITH_HEADER else b""
    if block.compression in (_ZSTD, _ZSTD_WITH_HEADER):
        data = imagecodecs.zstd_decode(data[len(header) :])
    elif block.compression == _LZW:
        data = imagecodecs.lzw_decode(data)
    elif block.compression == _JPEG:
        data = imagecodecs.jpeg8_decode(data).tobytes()
    elif block.compression != _RAW:
        raise NotImplementedError(f"CZI compression {block.compression}")
    if len(data) != math.prod(block.shape) * samples * np.dtype(dtype).itemsize:
        raise DamageError("a block has the wrong length")
    if header[1:] == b"\x01\x01" and dtype == "<u2":  # the low bytes come before the high ones
        data = np.frombuffer(data, np.uint8).reshape(2, -1).T.tobytes()
    return np.frombuffer(data, dtype).reshape(*block.shape, samples)[..., 2::-1]
