"""Leica LIF. Each image is a series, and a sweep of wavelengths gives bands."""

import functools
import io
import itertools
import math
import mmap
import struct
from typing import BinaryIO, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from msseg.errors import InputError
from msseg.image.bands import COLOURS, PRIMARIES, Band
from msseg.image.calibration import METRES, in_seconds, spell_unit
from msseg.image.windows import Window
from msseg.limits import check_limits
from msseg.readers.hyperstacks import (
    Hyperstack,
    in_microns,
    named_band,
    open_series,
    read_exactly,
    unpack_at,
)
from msseg.readers.places import Lazy, Place, Places, Series
from msseg.readers.raster import DamageError, Header

# The axes by their numbers. The others, such as a mosaic's tiles, only count frames.
_AXES = {"1": "x", "2": "y", "3": "z", "4": "t", "5": "emission", "9": "excitation"}
_COLOUR_TAGS = ["1", "2", "3"]  # of red, green and blue channels
# The names of the look-up tables that hold red, green and blue.
_TINTS_WITH_PRIMARY = (
    ("red", "yellow", "magenta"),
    ("green", "yellow", "cyan"),
    ("blue", "magenta", "cyan"),
)


class _Axis(NamedTuple):
    """One of an image's dimensions. Lengths are in µm and times in seconds; others are 0."""

    stride: int  # in bytes
    size: int
    origin: float = 0
    spacing: float = 0


class _Image(NamedTuple):
    """How an image's samples are laid out in its block of the file."""

    block: str
    channels: list[Element]
    plane: tuple[_Axis, _Axis]  # down and across
    sweeps: list[_Axis]  # of wavelengths
    further: dict[str, _Axis]

    @property
    def sizes(self) -> dict[str, int]:
        return {name: axis.size for name, axis in self.further.items()}


def open_file(file: BinaryIO, frame: int | None) -> Header:
    """Open one frame of a LIF file."""
    text = read_exactly(file, 13, 2 * unpack_at(file, 9, "<I")[0])
    images, places, version = _find_images(text)
    blocks = _find_blocks(file, 13 + len(text), "<9xIxI" if version == "1" else "<9xQxI")
    return open_series(Lazy(functools.partial(_series, blocks), images), frame, places)


@functools.lru_cache(1)  # a file is opened anew for each of its frames
def _find_images(text: bytes) -> tuple[list[_Image], Places, str | None]:
    """Return the images that have samples, the places of their frames, and the file's version."""
    root = ElementTree.fromstring(text.decode("utf-16-le"))
    images = []
    for element in root.iter("Element"):
        notes, memory = element.find("Data/Image/ImageDescription"), element.find("Memory")
        if notes is None or memory is None or memory.get("Size") == "0":
            continue
        axes: dict[str, _Axis] = {}
        found = map(_axis, notes.iterfind("Dimensions/DimensionDescription"))
        for name, axis in sorted(found, key=lambda item: -item[1].stride):
            if axis.size > 1:
                axes[f"{name} {len(axes)}" if name in axes else name] = axis
        sweeps = [axes.pop(name) for name in [*axes] if name in ("emission", "excitation")]
        if len(axes) > 1 and element.find("Data/SingleMoleculeDetection") is None:
            # A scan of one line has z or t in the place of y. A time is then no length.
            if "t" in axes and not {"x", "y"} <= axes.keys():
                axes["t"] = axes["t"]._replace(spacing=0)
            across, down = (axes.pop(name if name in axes else [*axes][-1]) for name in "xy")
            channels = notes.findall("Channels/ChannelDescription")
            channels.sort(key=lambda channel: int(channel.attrib["BytesInc"]))
            images.append(
                _Image(memory.get("MemoryBlockID", ""), channels, (down, across), sweeps, axes)
            )
    if not images:
        raise InputError("holds no image; FLIM data and single lines are passed over")
    return images, Places(Series.full(each.sizes) for each in images), root.get("Version")


def _axis(notes: Element) -> tuple[str, _Axis]:
    """Return a dimension with its name."""
    number, size = notes.attrib["DimID"], int(notes.attrib["NumberOfElements"])
    unit = 1e6 * METRES.get(spell_unit(notes.get("Unit", "")), 0)
    if _AXES.get(number) == "t":
        unit = in_seconds(1, notes.get("Unit", "")) or 0
    origin, length = (unit * float(notes.get(key, 0)) for key in ("Origin", "Length"))
    axis = _Axis(int(notes.attrib["BytesInc"]), size, origin, length / max(size - 1, 1))
    return _AXES.get(number, number), axis


def _find_blocks(file: BinaryIO, start: int, layout: str) -> dict[str, memoryview]:
    """Return the blocks of samples by their names. None is read yet."""
    if isinstance(file, io.BytesIO):
        content = memoryview(file.getvalue())
    else:
        content = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    blocks = {}
    while content[start : start + 4] == b"p\0\0\0":
        size, letters = unpack_at(file, start, layout)
        name = read_exactly(file, start + struct.calcsize(layout), 2 * letters)
        start = file.tell() + size
        if start > len(content):
            raise DamageError("it ends too early")
        blocks[name.decode("utf-16-le")] = content[start - size : start]
    return blocks


def _series(blocks: dict[str, memoryview], image: _Image) -> Hyperstack:
    """Return one of the file's images as a series."""
    down, across = image.plane
    shape, strides = (down.size, across.size), (down.stride, across.stride)
    check_limits((1, 1), len(image.channels) * math.prod(axis.size for axis in image.sweeps))
    starts, dtypes, bands = zip(*_list_bands(image), strict=True)

    def read(place: Place, window: Window) -> np.ndarray:
        offset = sum(index * image.further[name].stride for name, index in place.items())
        block = blocks.get(image.block, b"")
        planes = []
        for start, dtype in zip(starts, dtypes, strict=True):
            last = offset + start + sum((axis.size - 1) * axis.stride for axis in image.plane)
            if last + dtype.itemsize > len(block):
                raise DamageError("an image's samples are missing")
            planes.append(np.ndarray(shape, dtype, block, offset + start, strides)[window])
        return np.dstack(planes)

    depth = image.further["z"].spacing if "z" in image.further else None
    size = in_microns(across.spacing, down.spacing, depth) if down.spacing else None
    interval = in_seconds(image.further["t"].spacing, "s") if "t" in image.further else None
    return Hyperstack(
        image.sizes, shape, bands, read, size, (1, across.size), frame_interval=interval
    )


def _list_bands(image: _Image) -> list[tuple[int, np.dtype, Band]]:
    """Return each band's first byte and type. It is named by its wavelengths or its colour."""
    channels = image.channels
    is_colour = sorted(each.get("ChannelTag", "") for each in channels) == _COLOUR_TAGS
    bands = []
    for k, channel in enumerate(channels):
        bits = int(channel.attrib["Resolution"])
        width = next(width for width in (1, 2, 4, 8) if bits <= 8 * width)
        dtype = np.dtype(f"<{'f' if channel.get('DataType') == '1' else 'u'}{width}")
        for at in itertools.product(*(range(axis.size) for axis in image.sweeps)):
            steps = [*zip(at, image.sweeps, strict=True)]
            start = int(channel.attrib["BytesInc"]) + sum(n * axis.stride for n, axis in steps)
            if steps:
                words = [f"{1e3 * (axis.origin + n * axis.spacing):g}nm" for n, axis in steps]
                name = "_".join([f"c{k + 1}"] * (len(channels) > 1) + words)
                band = named_band(name if all(axis.spacing for axis in image.sweeps) else "")
            elif is_colour:
                band = COLOURS[_COLOUR_TAGS.index(channel.attrib["ChannelTag"])]
            else:
                name = channel.get("LUTName", "") if len(channels) > 1 else ""
                band = named_band(
                    name, [255 * (name.lower() in each) for each in _TINTS_WITH_PRIMARY]
                )
            bands.append((start, dtype, band._replace(maximum=2**bits - 1)))
    return sorted(
        bands, key=lambda each: PRIMARIES.index(each[2].role) if each[2].role else each[0]
    )
