"""OME-Zarr in a local folder, through zarr. Each image of a plate or a set is a series."""

import itertools
import json
import math
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from msseg.errors import InputError
from msseg.image.calibration import PixelSize, in_seconds, pixel_size, with_depth
from msseg.image.windows import Window
from msseg.limits import check_limits
from msseg.readers.failures import hidden_warnings
from msseg.readers.hyperstacks import (
    Hyperstack,
    named_band,
    need_reader,
    open_series,
    read_exactly,
    unpack_at,
)
from msseg.readers.places import Lazy, Place, Places, Series
from msseg.readers.raster import DamageError, Header

Notes = dict[str, Any]

_KINDS = {"channel": "c", "time": "t"}  # the names of the axes that their type tells


class _Image(NamedTuple):
    """The full-size level of a pyramid."""

    folder: Path
    array: Notes  # Zarr's own metadata
    axes: dict[str, Notes]  # in the array's order
    notes: Notes  # OME's

    @property
    def sizes(self) -> dict[str, int]:
        """The sizes of the axes that count frames."""
        sizes = zip(self.axes, self.array["shape"], strict=True)
        return {name: size for name, size in sizes if name not in ("c", "y", "x")}


def open_folder(path: str | os.PathLike[str], frame: int | None) -> Header:
    """Open one frame of an OME-Zarr folder."""
    need_reader("zarr", "OME-Zarr")
    images, places = _list_images(path)
    return open_series(Lazy(_as_series, images), frame, places)


def _list_images(path: str | os.PathLike[str]) -> tuple[list[_Image], Places]:
    """Return a folder's images, and the places of their frames."""
    images = list(_find_images(Path(path), Path(path), set()))
    if not images:
        raise InputError("is a Zarr folder with no OME image; give the one that lists multiscales")
    return images, Places(Series.full(image.sizes) for image in images)


def _find_images(root: Path, folder: Path, visited: set[str]) -> Iterator[_Image]:
    """Yield the images in a group and in the groups below it. zarr is far slower at this."""
    group = _read_json(folder / "zarr.json")
    if group.get("node_type") == "array" or (folder / ".zarray").is_file():
        return
    notes: Any = group.get("attributes") or _read_json(folder / ".zattrs")
    notes = notes.get("ome", notes)  # since version 0.5 they are under that key
    if notes.get("multiscales"):
        pyramid = notes["multiscales"][0]
        level = Path(os.path.normpath(f"{folder}/{pyramid['datasets'][0]['path']}"))
        array = _read_json(level / "zarr.json") or _read_json(level / ".zarray")
        if "shape" not in array or not level.is_relative_to(os.path.normpath(folder)):
            raise DamageError(f"its array {os.path.relpath(level, root)} is missing")
        yield _Image(level, array, _name_axes(pyramid, array), notes)
    elif (real := os.path.realpath(folder)) not in visited:  # links can lead in a circle
        visited.add(real)
        for name in sorted(os.listdir(folder), key=lambda name: (len(name), name)):
            if not name.startswith(".") and (folder / name).is_dir():
                yield from _find_images(root, folder / name, visited)


def _read_json(path: Path) -> Notes:
    """Return what a file of metadata holds; nothing if there is none."""
    try:
        return json.loads(path.read_bytes()) if path.is_file() else {}
    except ValueError:
        raise DamageError(f"{path} is not JSON") from None


def _name_axes(pyramid: Notes, array: Notes) -> dict[str, Notes]:
    """Return an array's axes by name. Those of space are "x", "y" and "z"."""
    given, rank = pyramid.get("axes"), len(array["shape"])
    if systems := pyramid.get("coordinateSystems"):  # since version 0.6
        output = pyramid["datasets"][0]["coordinateTransformations"][0].get("output")
        name = output.get("name") if isinstance(output, dict) else output
        given = next((each for each in systems if each["name"] == name), systems[0])["axes"]
    given = given or [*filter(None, array.get("dimension_names") or ())] or "tczyx"[-rank:]
    axes = [each if isinstance(each, dict) else {"name": each} for each in given]
    names = [each["name"].lower() for each in axes]
    names = [
        _KINDS.get(each.get("type") or name, name) for each, name in zip(axes, names, strict=True)
    ]
    # Axes of space with other names come in the order that the format recommends.
    others = [
        k
        for k, name in enumerate(names)
        if name not in [*"tczyx"] and axes[k].get("type") in ("space", None)
    ]
    for k, name in zip(others[::-1], [name for name in "xyz" if name not in names], strict=False):
        names[k] = name
    if not rank == len(names) == len({*names, "x", "y"}):
        raise DamageError(f"its axes {', '.join(names)} do not fit an image of {rank} dimensions")
    return dict(zip(names, axes, strict=True))


def _as_series(image: _Image) -> Hyperstack:
    """Open an image's array."""
    stored = ZarrArray(image.folder, image.array)
    sizes = dict(zip(image.axes, stored.array.shape, strict=True))
    chunks = dict(zip(image.axes, stored.array.chunks, strict=True))
    count = sizes.get("c", 1)
    check_limits((1, 1), count)
    kept = [name for name in image.axes if name not in image.sizes]
    order = [kept.index(name) for name in "yxc" if name in kept]

    def read(place: Place, window: Window) -> np.ndarray:
        index: dict[str, Any] = {**place, "c": slice(0, count), "y": window[0], "x": window[1]}
        values = stored.read([index[name] for name in image.axes])
        return np.atleast_3d(values.transpose(order)).copy()

    channels = (image.notes.get("omero") or {}).get("channels", [])
    bands = [
        named_band(each.get("label"), bytes.fromhex(_colour(each)))
        for each in (channels if len(channels) == count else [{}] * count)
    ]
    shape, block = (sizes["y"], sizes["x"]), (chunks["y"], chunks["x"])
    size, interval = _calibration(image)
    return Hyperstack(image.sizes, shape, bands, read, size, block, frame_interval=interval)


def _colour(channel: Notes) -> str:
    """Return a channel's colour as six hexadecimal digits."""
    match = re.search("[0-9A-Fa-f]{6}", str(channel.get("color")))
    return match[0] if match else "000000"


def _calibration(image: _Image) -> tuple[PixelSize | None, float | None]:
    """Return the voxel's size and the frame interval, from the scales of the first level."""
    pyramid = image.notes["multiscales"][0]
    steps = pyramid["datasets"][0].get("coordinateTransformations") or []
    if "coordinateSystems" not in pyramid:  # or else they lead on to systems with other units
        steps = steps + (pyramid.get("coordinateTransformations") or [])
    scales = [*_scales(steps)]
    if not scales or any(len(scale) != len(image.axes) for scale in scales):
        return None, None
    sides = dict(
        zip(image.axes, np.abs(np.prod(scales, axis=0, dtype=float)).tolist(), strict=True)
    )
    units = {name: axis.get("unit") or "" for name, axis in image.axes.items()}
    size = pixel_size(sides["x"], sides["y"], units["x"], units["y"])
    size = with_depth(size, sides["z"], units["z"]) if "z" in sides else size
    return size, in_seconds(sides.get("t"), units.get("t", ""))


def _scales(steps: Iterable[Notes]) -> Iterator[list[float]]:
    """Yield the scales among some transformations, of which one can be a sequence of others."""
    for step in steps:
        if "scale" in step:
            yield step["scale"]
        yield from _scales(step.get("transformations", ()))


# Read parts of an array, and refuse chunks that are cut short.

_MAX_SLAB_BYTES = 1 << 27
_ABSENT = 2**64 - 1  # a shard's index gives this offset to a chunk that it leaves out


class ZarrArray:
    """An array in a folder, given its metadata."""

    def __init__(self, folder: Path, notes: dict[str, Any]) -> None:
        import zarr
        from zarr.storage import LocalStore, StorePath

        codecs = notes.get("codecs") or [*(notes.get("filters") or ()), notes.get("compressor")]
        if "pickle" in str(codecs):  # decoding it would run the file's code
            raise NotImplementedError("pickled chunks")
        if notes["zarr_format"] == 2 and "dimension_separator" not in notes:
            # OME-Zarr had chunks in subfolders before Zarr had a way to say so.
            with os.scandir(folder) as entries:
                chunk = next((each for each in entries if each.name[0].isdigit()), None)
            notes = notes | {"dimension_separator": "/" if chunk and chunk.is_dir() else "."}
        with hidden_warnings("zarr"):
            self.array: Any = zarr.Array.from_dict(
                StorePath(LocalStore(folder, read_only=True)), notes
            )
        self._folder = folder
        self._last_codec: dict[str, Any] = next(filter(None, codecs[::-1]), {})
        self._slab: tuple[list[slice], np.ndarray] | None = None

    def read(self, index: list[int | slice]) -> np.ndarray:
        """Return a part. The rest of its chunks is kept, since the next planes often lie there."""
        sides = [each.stop - each.start for each in index if isinstance(each, slice)]
        room = max(_MAX_SLAB_BYTES // (math.prod(sides) * self.array.dtype.itemsize), 1)
        box: list[slice] = []
        for at, chunk, size in zip(
            index[::-1], self.array.chunks[::-1], self.array.shape[::-1], strict=True
        ):
            if isinstance(at, int):
                depth = min(chunk, size, room)
                room //= depth
                at = slice(at - at % depth, min(at - at % depth + depth, size))
            box.insert(0, at)
        if not self._slab or self._slab[0] != box:
            self._check_chunks(box)
            with hidden_warnings("zarr"):
                self._slab = box, self.array[*box]
        pairs = zip(index, box, strict=True)
        inside = [at - span.start if isinstance(at, int) else slice(None) for at, span in pairs]
        return self._slab[1][*inside]

    def _check_chunks(self, box: list[slice]) -> None:
        """Raise DamageError if a file that holds part of a box is cut short."""
        sides = zip(box, self.array.shards or self.array.chunks, strict=True)
        spans = [range(span.start // side, (span.stop - 1) // side + 1) for span, side in sides]
        for key in map(self.array.metadata.encode_chunk_key, itertools.product(*spans)):
            path = self._folder / key
            if not path.exists():  # which stands for the fill value
                continue
            try:
                if not path.is_file():  # opening a pipe could wait for ever
                    raise DamageError
                with path.open("rb") as file:
                    read_exactly(file, self._length(file), 0)
            except DamageError:
                raise DamageError(f"its chunk {self._folder.name}/{key} is incomplete") from None

    def _length(self, file: BinaryIO) -> int:
        """Return the least length of a chunk's file.

        Blosc reads past the end of its input, and zarr takes what a shard lacks for the fill
        value. The other codecs notice for themselves.
        """
        name = self._last_codec.get("name") or self._last_codec.get("id", "")
        if "blosc" in name:
            return unpack_at(file, 12, "<I")[0]
        if name != "sharding_indexed":
            return 1
        options = self._last_codec["configuration"]
        size = (
            16
            * math.prod(self.array.shards or self.array.chunks)
            // math.prod(options["chunk_shape"])
        )
        start = 0
        if options.get("index_location", "end") == "end":
            start = (
                file.seek(0, os.SEEK_END) - size - 4 * ("crc32c" in str(options["index_codecs"]))
            )
        order = ">" if "'big'" in str(options["index_codecs"]) else "<"
        entries = np.frombuffer(read_exactly(file, start, size), f"{order}u8").reshape(-1, 2)
        return int(entries[entries[:, 0] != _ABSENT].sum(axis=1, dtype=float).max(initial=0))
